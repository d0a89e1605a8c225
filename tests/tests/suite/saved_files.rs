//! Settings and sounds as people's editors and recorders save them.

use std::f64::consts::TAU;

use end_to_end::sound::holds_tone;
use end_to_end::{Agent, Bmsc, Process, Value, json, program};

const CLEAN: &str = r#"users:
  - {id: "007", emergency: true}
  - {id: "1e3"}
  - {id: "zoë"}
groups:
  - {id: "112", members: ["007", "1e3", "zoë"], call: prearranged}
bearers:
  - {tmgi: "000001001010", general_purpose: "239.1.2.1:40000"}
"#;

fn check(file: &[u8]) -> Value {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("site.yaml"), file).unwrap();
    let finished =
        Process::run(program("bmsc").args(["check", "--config", "site.yaml"]).current_dir(&folder));
    assert_eq!(finished.code, Some(0), "{}", finished.stderr);
    serde_json::from_str(&finished.stdout).unwrap()
}

#[test]
fn settings_read_the_same_however_they_are_saved() {
    let (clean, windows) = (check(CLEAN.as_bytes()), CLEAN.replace('\n', "\r\n"));
    assert_eq!(clean["groups"][0]["members"], json!(["007", "1e3", "zoë"]));
    let marked = format!("\u{feff}{windows}");
    for (how, file) in [
        ("UTF-8 with a mark", marked.clone().into_bytes()),
        ("UTF-16LE", marked.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE with no mark", CLEAN.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("Windows-1252", windows.chars().map(|c| u8::try_from(c).unwrap()).collect()),
    ] {
        assert_eq!(check(&file), clean, "{how}");
    }
}

#[test]
fn yes_other_letter_case_and_ids_that_look_like_numbers_read_as_meant() {
    let typed = CLEAN.replace('"', "").replace("true", "Yes").replace("users", "Users");
    let read = check(typed.replace("prearranged", "PreArranged").as_bytes());
    assert_eq!([&read["users"][0]["id"], &read["bearers"][0]["tmgi"]], ["007", "000001001010"]);
    assert_eq!(read, check(CLEAN.as_bytes()));
}

/// `encoding` is 1 for integers and 3 for floats.
pub(crate) fn wav(encoding: u16, channels: u16, rate: u32, bits: u16, sound: &[u8]) -> Vec<u8> {
    let (block, length) = (channels * bits / 8, sound.len() as u32);
    let file: [&[u8]; 10] = [
        b"RIFF",
        &(36 + length).to_le_bytes(),
        b"WAVEfmt ",
        &16u32.to_le_bytes(),
        &[encoding, channels].map(u16::to_le_bytes).concat(),
        &[rate, rate * u32::from(block)].map(u32::to_le_bytes).concat(),
        &[block, bits].map(u16::to_le_bytes).concat(),
        b"data",
        &length.to_le_bytes(),
        sound,
    ];
    file.concat()
}

/// Half a second of 440 Hz.
fn tone(rate: u32) -> impl Iterator<Item = f64> {
    (0..rate / 2).map(move |n| 0.25 * (TAU * 440.0 * f64::from(n) / f64::from(rate)).sin())
}

#[test]
fn telephone_and_studio_wavs_are_heard_and_an_mp3_is_named() {
    let bmsc = Bmsc::with_fire(json!({"floor": {"queueing": true}}), &[]);
    let carol = Agent::join(&bmsc, "carol", json!({"audio": {"record": "heard"}}));
    let telephone: Vec<_> = tone(8000).map(|level| (128.0 + 127.0 * level) as u8).collect();
    let studio: Vec<_> = tone(96_000).flat_map(|level| [(level as f32).to_le_bytes(); 2]).collect();
    for (user, file) in [
        ("alice", wav(1, 1, 8000, 8, &telephone)),
        ("bob", wav(3, 2, 96_000, 32, studio.as_flattened())),
    ] {
        let talker = Agent::join(&bmsc, user, json!({}));
        let result = talker.api.request("POST", "/v1/talk", &file).json();
        assert_eq!(result, json!({"result": "granted", "frames": 25}), "{user}");
        let heard = carol.recording(&format!("fire-{user}.wav"), 25);
        assert_eq!(holds_tone(&heard, 440.0), [true; 5], "{user}");
    }

    let mp3 = [b"ID3\x04\0\0\0\0\0\0\xff\xfb\x90\x64".as_slice(), &[0; 413]].concat();
    let refusal = carol.api.request("POST", "/v1/talk", &mp3);
    assert_eq!(refusal.status, 415);
    assert_eq!(refusal.json()["detail"], "this is MP3, not a WAV file; convert it to PCM WAV");
}
