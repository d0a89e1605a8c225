//! `mbms-lab demo` keeps its promises, in its JSON, its story and its WAV files.

use std::path::Path;

use end_to_end::{Finished, Process, Value, program};
use ue_agent::audio::{FRAME_SAMPLES, wav};

fn start(folder: &Path, arguments: &[&str]) -> Process {
    Process::spawn("demo", program("mbms-lab").arg("demo").args(arguments).current_dir(folder))
}

fn keys(object: &Value) -> Vec<&str> {
    let mut keys: Vec<_> = object.as_object().unwrap().keys().map(String::as_str).collect();
    keys.sort_unstable();
    keys
}

fn sound(path: impl AsRef<Path>) -> Vec<i16> {
    wav::read(&std::fs::read(path).unwrap()).unwrap()
}

/// The cosine between the loudness of two sounds, frame by frame.
fn likeness(a: &[i16], b: &[i16]) -> f64 {
    let loudness = |frame: &[i16]| frame.iter().map(|&s| f64::from(s).powi(2)).sum::<f64>().sqrt();
    let frames = a.chunks(FRAME_SAMPLES).map(loudness).zip(b.chunks(FRAME_SAMPLES).map(loudness));
    let sum = |term: fn((f64, f64)) -> f64| frames.clone().map(term).sum::<f64>();
    sum(|(a, b)| a * b) / (sum(|(a, _)| a * a) * sum(|(_, b)| b * b)).sqrt()
}

fn check_json(Finished { code, stdout, .. }: &Finished, out: &Path) {
    assert_eq!(*code, Some(0));
    let result: Value = serde_json::from_str(stdout).unwrap();
    assert_eq!(keys(&result), ["frames_sent", "listeners"]);
    let (sent, listeners) = (result["frames_sent"].as_u64().unwrap(), &result["listeners"]);
    let spoken = sound(concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/lab/speech/1.wav"));
    let first = sound(listeners[0]["wav"].as_str().unwrap());
    assert_eq!(first.len(), sent as usize * FRAME_SAMPLES);
    assert!(likeness(&first, &spoken) > 0.95, "{}", likeness(&first, &spoken));

    let mut paths = Vec::new();
    for listener in listeners.as_array().unwrap() {
        let fields = ["frames", "longest_gap_ms", "sip_sessions", "switches", "user", "wav"];
        assert_eq!(keys(listener), fields);
        let count = |kind: &str| listener["frames"][kind].as_u64().unwrap();
        assert_eq!(count("unicast") + count("mbms") + count("recovered"), sent, "{listener}");
        assert_eq!((count("lost"), &listener["sip_sessions"]), (0, &1.into()), "{listener}");
        assert!(listener["longest_gap_ms"].as_u64() >= Some(19), "{listener}");
        let (user, file) = (listener["user"].as_str().unwrap(), listener["wav"].as_str().unwrap());
        assert_eq!(Path::new(file), out.canonicalize().unwrap().join(format!("{user}.wav")));
        assert!(sound(file) == first, "{user} heard something else");
        paths.push((user, count("mbms") > 0, listener["switches"].as_u64().unwrap()));
    }
    let is_as_told = matches!(
        paths[..],
        [("carol", false, 0), ("dave", true, 3..), ("erin", true, 1..), ("frank", true, 1..)]
    );
    assert!(is_as_told, "{paths:?}");
}

#[test]
fn two_demos_side_by_side_each_lose_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let note = (0..16_000).map(|n| ((f64::from(n) * 0.17).sin() * f64::from(n / 2)) as i16);
    let note: Vec<_> = note.collect();
    wav::write(&folder.path().join("note.wav"), &note).unwrap();
    let mut plain = start(folder.path(), &["--json"]);
    let mut own = start(folder.path(), &["--wav", "note.wav", "--out", "my call"]);

    check_json(&plain.finish(), &folder.path().join("demo-out"));

    let Finished { code, stdout, stderr } = own.finish();
    assert_eq!((code, stderr.as_str()), (Some(0), ""));
    assert!(!stdout.contains('\x1b'), "a file is no place for colour");
    let mut story = stdout.as_str();
    for line in ["alice  talks", "LOSES COVERAGE", "dave   hears multicast", "saved", "PASSED"] {
        story = story.split_once(line).unwrap_or_else(|| panic!("no {line:?} in its place")).1;
    }
    assert!(stdout.contains("bob    talks") && stdout.contains("dave   notices the silence"));
    assert!(likeness(&sound(folder.path().join("my call/dave.wav")), &note.repeat(15)) > 0.95);
}

#[test]
fn unusable_arguments_are_refused_before_anything_starts() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("notes.txt"), "not a sound at all").unwrap();
    wav::write(&folder.path().join("dave.wav"), &[1; 320]).unwrap();
    for (arguments, cause) in [
        (&["--wav", "notes.txt"][..], "--wav notes.txt: this is not a WAV file"),
        (&["--wav", "absent.wav"], "--wav absent.wav: "),
        (&["--wav", "dave.wav", "--out", "."], "dave.wav would be overwritten"),
        (&["--json", "--out", "notes.txt"], "cannot write to notes.txt"),
    ] {
        let Finished { code, stdout, stderr } = start(folder.path(), arguments).finish();
        assert_eq!((code, stdout.as_str()), (Some(2), ""));
        assert!(stderr.contains(cause), "{stderr}");
    }
}
