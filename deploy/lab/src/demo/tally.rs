//! Compares what a listener heard with what was sent, by payload alone: it trusts no header.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

#[derive(Debug)]
pub(super) struct Sent {
    pub(super) at: Instant,
    pub(super) turn: usize,
    pub(super) payload: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Heard {
    pub(super) at: Instant,
    pub(super) payload: Vec<u8>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    pub(super) lost: u64,
    pub(super) twice: u64,
    pub(super) out_of_order: u64,
    /// Heard, but never sent.
    pub(super) altered: u64,
    /// Between two frames of one turn.
    pub(super) longest_gap: Duration,
    /// The turn of each frame heard.
    pub(super) turns: Vec<usize>,
}

impl Tally {
    pub(super) fn of(sent: &[Sent], heard: &[Heard]) -> Self {
        let mut unheard = HashMap::<&[u8], BTreeSet<usize>>::new();
        for (index, frame) in sent.iter().enumerate() {
            unheard.entry(&frame.payload).or_default().insert(index);
        }
        let (mut tally, mut next, mut last) = (Self::default(), 0, None);
        for Heard { at, payload } in heard {
            let mut turn = tally.turns.last().copied().unwrap_or_default();
            // Frames may be alike, as in silence: of those, this is the nearest to where we are.
            let found = unheard.get_mut(payload.as_slice()).map(|alike| {
                let around = alike.range(next..).take(1).chain(alike.range(..next).next_back());
                let possible = around.copied().filter(|&index| sent[index].at <= *at);
                possible
                    .min_by_key(|index| index.abs_diff(next))
                    .and_then(|index| alike.take(&index))
            });
            match found {
                None => tally.altered += 1,
                Some(None) => tally.twice += 1,
                Some(Some(index)) => {
                    tally.out_of_order += u64::from(index < next);
                    (next, turn) = (next.max(index + 1), sent[index].turn);
                    if let Some((_, before)) = last.replace((turn, *at)).filter(|l| l.0 == turn) {
                        tally.longest_gap = tally.longest_gap.max(*at - before);
                    }
                }
            }
            tally.turns.push(turn);
        }
        tally.lost = unheard.values().map(|alike| alike.len() as u64).sum();
        tally
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter is a frame, and a space is a pause of a second, which in `said` starts a turn.
    fn tally(said: &str, heard: &str) -> Tally {
        let start = Instant::now();
        let frames = |text: &str, delay: u64| -> Vec<_> {
            let parts = text.split(' ').enumerate();
            let letters = parts.flat_map(|(part, word)| word.bytes().map(move |byte| (part, byte)));
            let at =
                |part, count: u64| Duration::from_millis(delay + part as u64 * 1000 + count * 20);
            letters
                .zip(0..)
                .map(|((part, byte), n)| (start + at(part, n), part, vec![byte]))
                .collect()
        };
        let sent =
            frames(said, 0).into_iter().map(|(at, turn, payload)| Sent { at, turn, payload });
        let heard = frames(heard, 100).into_iter().map(|(at, _, payload)| Heard { at, payload });
        Tally::of(&Vec::from_iter(sent), &Vec::from_iter(heard))
    }

    fn faults(said: &str, heard: &str) -> [u64; 4] {
        let tally = tally(said, heard);
        [tally.lost, tally.twice, tally.out_of_order, tally.altered]
    }

    #[test]
    fn each_kind_of_fault_is_told_from_the_others() {
        assert_eq!(faults("abcd", "abcd"), [0, 0, 0, 0]);
        assert_eq!(faults("abcd", "abd"), [1, 0, 0, 0]);
        assert_eq!(faults("abcd", "abbcd"), [0, 1, 0, 0]);
        assert_eq!(faults("abcd", "acbd"), [0, 0, 1, 0]);
        assert_eq!(faults("abcd", "abxd"), [1, 0, 0, 1]);
    }

    #[test]
    fn frames_that_are_alike_hide_no_fault_and_make_none() {
        assert_eq!(faults("aaab aaab", "aaab aaab"), [0, 0, 0, 0]);
        assert_eq!(faults("aaab aaab", "aab aaab"), [1, 0, 0, 0]);
        assert_eq!(faults("abc abc", "abbc abc"), [0, 1, 0, 0]);
    }

    #[test]
    fn pause_is_a_gap_only_inside_a_turn() {
        assert_eq!(tally("ab cd", "ab cd").longest_gap, Duration::from_millis(20));
        assert_eq!(tally("abcd", "ab cd").longest_gap, Duration::from_millis(1020));
    }
}
