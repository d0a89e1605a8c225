//! Random groups, users and faults.

#[test]
fn a_thousand_seeds_break_no_promise() {
    let tally = mcptt_sim::explore_all(0..1000).unwrap_or_else(|failure| panic!("{failure}"));
    let covered = [tally.grants, tally.queued, tally.denials, tally.revokes, tally.switches];
    assert!(covered.iter().all(|&count| count > 500) && tally.timeouts > 0, "{tally:?}");
    assert!(tally.frames_audited > 100_000, "{tally:?}");
}

#[test]
fn a_seed_always_tells_the_same_story() {
    let ladder = |seed| mcptt_sim::trace(seed).unwrap();
    assert_eq!(ladder(7), ladder(7));
    assert_ne!(ladder(7), ladder(8));
}

/// In this seed a listener with a round trip of 240 ms loses three tries at one repair.
#[test]
fn on_a_slow_path_a_repair_is_asked_for_often_enough() {
    let tally = mcptt_sim::explore(633_475).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(tally.frames_audited > 0);
}
