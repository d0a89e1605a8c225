//! rtpengine in userspace: the talker publishes, and each listener subscribes, by its ng protocol.

use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::talker::PAYLOAD_TYPE;
use super::{Contender, LOOPBACK, Stage, Talker, free_port};
use crate::process::{self, Program};

const PATIENCE: Duration = Duration::from_secs(20);
const TALKER: (&str, &str) = ("from-tag", "talker");
/// In bencode. Without it, a build that cannot encode AMR-WB will not relay it either.
const FLAGS: &str = "5:flagsl19:codec-accept-AMR-WBe";

pub(super) fn start(stage: &Stage<'_>, daemon: &Path) -> anyhow::Result<Contender> {
    let control = SocketAddr::from((LOOPBACK, free_port()?));
    let mut command = process::command(daemon)?;
    command
        .args(["--config-file=none", "--foreground", "--log-stderr", "--table=-1"])
        // Below the ports that Linux hands out by itself, so that none was or will be a sink's.
        .args(["--port-min=10000", "--port-max=32000"])
        .args([format!("--interface={LOOPBACK}"), format!("--listen-ng={control}")]);
    let mut program = Program::start("rtpengine", command, &stage.options.log("rtpengine"))?;
    program.wait_for_log("Startup complete")?;

    let mut ng = Ng { socket: UdpSocket::bind((LOOPBACK, 0))?, cookie: 0 };
    ng.socket.connect(control)?;
    ng.socket.set_read_timeout(Some(PATIENCE))?;
    let talker = Talker::new()?;
    let answer = ng.ask("publish", &[TALKER, ("sdp", &sdp(talker.address()?, "sendonly"))])?;
    let port = answer.split_once("m=audio ").and_then(|(_, rest)| rest.split(' ').next());
    let port: u16 = port.and_then(|port| port.parse().ok()).context("its SDP names no port")?;
    for (index, &sink) in stage.sinks.iter().enumerate() {
        let listener = ("to-tag", &*format!("listener-{index}"));
        ng.ask("subscribe request", &[TALKER, listener])?;
        ng.ask("subscribe answer", &[TALKER, listener, ("sdp", &sdp(sink, "recvonly"))])?;
    }
    Ok(Contender::new(program, talker, (LOOPBACK, port).into()))
}

fn sdp(voice: SocketAddr, direction: &str) -> String {
    let (ip, port) = (voice.ip(), voice.port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n\
         m=audio {port} RTP/AVP {PAYLOAD_TYPE}\r\na=rtpmap:{PAYLOAD_TYPE} AMR-WB/16000\r\n\
         a={direction}\r\n"
    )
}

#[derive(Debug)]
struct Ng {
    socket: UdpSocket,
    /// rtpengine takes a request with a cookie that it has seen for a repeat.
    cookie: u64,
}

impl Ng {
    /// Sends a command as a bencoded dictionary, and gives the text of a successful answer.
    fn ask(&mut self, command: &str, fields: &[(&str, &str)]) -> anyhow::Result<String> {
        self.cookie += 1;
        let all = [("call-id", "bench"), ("command", command)].into_iter().chain(fields.to_vec());
        let entry = |(key, text): (&str, &str)| format!("{}:{key}{}:{text}", key.len(), text.len());
        let entries: String = all.map(entry).collect();
        let request = format!("{} d{FLAGS}{entries}e", self.cookie);
        self.socket.send(request.as_bytes())?;
        let mut buffer = [0; 8192];
        let len =
            self.socket.recv(&mut buffer).with_context(|| format!("no answer to {command}"))?;
        let answer = String::from_utf8_lossy(&buffer[..len]).into_owned();
        ensure!(answer.contains("6:result2:ok"), "{command} was refused: {answer}");
        Ok(answer)
    }
}
