//! Headless Chromium, driven by WebDriver. It can reach only loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;
use ue_agent::audio::wav;

use crate::wait::within;
use crate::{DEADLINE, Process, have, wait_for};

/// A name that leads to 127.0.0.1 in this browser, but is no secure context.
pub const PLAIN_HOST: &str = "radio.test";
const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --no-proxy-server \
    --disable-background-networking --disable-component-update --disable-sync --mute-audio \
    --disable-dev-shm-usage --use-fake-device-for-media-stream --use-fake-ui-for-media-stream \
    --window-size=1280,900";

#[derive(Debug)]
pub struct Browser {
    port: u16,
    session: String,
    _driver: Process,
    _folder: TempDir,
}

impl Browser {
    /// Its microphone repeats these samples. `None` if the test is skipped.
    pub fn open(microphone: &[i16]) -> Option<Self> {
        if !have(&["chromedriver"]) {
            return None;
        }
        let folder = TempDir::new().unwrap();
        let sound = folder.path().join("microphone.wav");
        wav::write(&sound, microphone).unwrap();
        let mut command = Command::new("chromedriver");
        let driver = Process::spawn("chromedriver", command.arg("--port=0"));
        let port = wait_for("chromedriver to listen", || {
            driver.stdout().split_once("successfully on port ")?.1.split_once('.')?.0.parse().ok()
        });
        let mut flags: Vec<_> = FLAGS.split_whitespace().map(str::to_owned).collect();
        flags.extend([
            format!("--use-file-for-fake-audio-capture={}", sound.display()),
            format!("--user-data-dir={}", folder.path().join("profile").display()),
            format!(
                "--host-resolver-rules=MAP {PLAIN_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.*"
            ),
        ]);
        flags.extend(nix::unistd::geteuid().is_root().then(|| "--no-sandbox".to_owned()));
        // Over a pipe, Chromium ends with its driver.
        flags.push("--remote-debugging-pipe".to_owned());
        let wishes = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let mut browser =
            Self { port, session: "/session".into(), _driver: driver, _folder: folder };
        let opened = browser.command("", json!({"capabilities": {"alwaysMatch": wishes}}));
        browser.session = format!("/session/{}", opened["sessionId"].as_str().unwrap());
        Some(browser)
    }

    pub fn visit(&self, url: &str) {
        self.command("/url", json!({"url": url}));
    }

    /// Runs the body of a function in the page.
    #[track_caller]
    pub fn run(&self, script: &str) -> Value {
        self.command("/execute/sync", json!({"script": script, "args": []}))
    }

    /// The visible text of all that matches a CSS selector.
    pub fn text(&self, selector: &str) -> String {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        let script = format!(
            "return {all}.filter(e => e.checkVisibility()).map(e => e.innerText).join('\\n')"
        );
        self.run(&script).as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn wait_for_text(&self, selector: &str, text: &str) {
        let found = within(DEADLINE, || self.text(selector).contains(text).then_some(()));
        assert!(
            found.is_some(),
            "no {text:?} in {selector}: {}\n{:?}",
            self.text("body"),
            self.errors()
        );
    }

    /// Clicks the last button, link, option or label with this text, once it can be clicked.
    #[track_caller]
    pub fn click(&self, text: &str) {
        let path = format!(
            "(//button[.='{text}'] | //a[.='{text}'] | //option[.='{text}'] | //label[normalize-space()='{text}'])[last()]"
        );
        self.on_element("xpath", &path, "click", json!({}));
    }

    /// Replaces the text of the form's field with this name.
    #[track_caller]
    pub fn fill(&self, name: &str, text: &str) {
        self.type_into(&format!("[name='{name}']"), text);
    }

    #[track_caller]
    pub fn type_into(&self, selector: &str, text: &str) {
        self.on_element("css selector", selector, "clear", json!({}));
        self.on_element("css selector", selector, "value", json!({"text": text}));
    }

    pub fn space_bar(&self, is_down: bool) {
        let action = json!({"type": if is_down { "keyDown" } else { "keyUp" }, "value": " "});
        self.command(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keys", "actions": [action]}]}),
        );
    }

    /// Puts a `mouse` or a `touch` down on an element. [`lift`](Self::lift) ends it.
    pub fn hold(&self, pointer: &str, selector: &str) {
        let origin = self.command("/element", json!({"using": "css selector", "value": selector}));
        let steps = json!([{"type": "pointerMove", "origin": origin, "x": 0, "y": 0}, {"type": "pointerDown", "button": 0}]);
        let source = json!({"type": "pointer", "id": pointer, "parameters": {"pointerType": pointer}, "actions": steps});
        self.command("/actions", json!({"actions": [source]}));
    }

    /// Lets go of every key and pointer.
    pub fn lift(&self) {
        self.send("DELETE", "/actions", &json!({})).unwrap();
    }

    /// Exceptions and breaches of the page's policy, since the last call.
    pub fn errors(&self) -> Vec<Value> {
        let mut log = self.command("/se/log", json!({"type": "browser"}));
        log.as_array_mut().unwrap().drain(..).filter(|entry| entry["source"] != "network").collect()
    }

    #[track_caller]
    fn on_element(&self, using: &str, selector: &str, verb: &str, body: Value) {
        let attempt = || {
            let found =
                self.send("POST", "/element", &json!({"using": using, "value": selector}))?;
            let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
            self.send("POST", &format!("/element/{id}/{verb}"), &body)
        };
        if within(DEADLINE, || attempt().ok()).is_none() {
            panic!("cannot {verb} {selector}: {:?}\n{}", attempt(), self.text("body"));
        }
    }

    #[track_caller]
    fn command(&self, path: &str, body: Value) -> Value {
        self.send("POST", path, &body).unwrap()
    }

    /// chromedriver wants HTTP/1.1, and keeps the connection open.
    fn send(
        &self,
        method: &str,
        path: &str,
        body: &Value,
    ) -> Result<Value, Box<dyn std::error::Error>> {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?;
        stream.set_read_timeout(Some(4 * DEADLINE))?;
        let body = body.to_string();
        let head = format!("{method} {}{path} HTTP/1.1\r\nHost: 127.0.0.1", self.session);
        stream.write_all(
            format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
        )?;
        let (mut reader, mut length) = (BufReader::new(stream), 0);
        for line in
            reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty())
        {
            if let Some(value) = line.to_lowercase().strip_prefix("content-length:") {
                length = value.trim().parse()?;
            }
        }
        let value = serde_json::from_reader::<_, Value>(reader.take(length))?["value"].take();
        if value["error"].is_string() {
            Err(value["message"].to_string().into())
        } else {
            Ok(value)
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        _ = self.send("DELETE", "", &json!({}));
    }
}
