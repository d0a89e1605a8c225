//! `mbms-lab demo --serve`, as a visitor meets it.

use end_to_end::{Browser, Process, Value, program, wait_for};

#[test]
fn visitor_sees_a_talker_cuts_coverage_takes_the_floor_and_stops_the_demo() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = program("mbms-lab");
    let mut demo =
        Process::spawn("demo", command.args(["demo", "--serve"]).current_dir(folder.path()));
    let [console, radio, coverage] = ["  Console ", "  Push to talk ", "  Coverage "].map(|name| {
        wait_for(name, || {
            Some(demo.stdout().split_once(name)?.1.split_once('\n')?.0.trim().to_owned())
        })
    });

    let Some(browser) = Browser::open(&[0; 320]) else { return };
    browser.visit(&console);
    browser.wait_for_text("#server", "Secure");
    browser.wait_for_text(".floor", "is talking");
    browser.visit(&coverage);
    browser.wait_for_text("[data-key=visitor]", "Multicast");
    browser.click("Cut");
    browser.wait_for_text("[data-key=visitor]", "Unicast");
    browser.click("Restore");
    browser.wait_for_text("[data-key=visitor]", "Multicast");

    browser.visit(&radio);
    browser.click("Turn on sound and microphone");
    browser.wait_for_text("#talk:enabled", "Hold to talk");
    browser.space_bar(true);
    browser.wait_for_text("#floor", "You are talking");
    assert_eq!(browser.errors(), [Value::Null; 0]);

    demo.signal("SIGINT");
    assert_eq!(demo.finish().code, Some(0));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0, "it leaves nothing behind");
}
