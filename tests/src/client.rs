//! Another vendor's client, driven by hand. It knows only the standard, and speaks SIP over UDP.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use mcptt_proto::Ssrc;
use mcptt_proto::wire::floor::{Field, FloorMessage, Kind};

use crate::sip::{self, Message};
use crate::{Bmsc, Inbox, Port, voice};

#[derive(Debug)]
pub struct Client {
    pub user: String,
    /// Of its voice and its floor messages.
    pub ssrc: u32,
    /// Every request and response that has come, repeats included.
    pub sip: Inbox<Message>,
    pub voice: Port,
    pub floor: Port,
    pub signalling: Port,
    server: SocketAddr,
    sequence: AtomicU32,
    /// The methods that get a 200 without the test's help.
    answered: Arc<Mutex<Vec<&'static str>>>,
}

/// A client's side of a call.
#[derive(Debug, Clone)]
pub struct Dialog {
    pub call_id: String,
    /// The call's URI, from the server's Contact.
    pub session: String,
    /// The server's ports.
    pub voice: SocketAddr,
    pub floor: SocketAddr,
    /// The server's 200 or INVITE.
    pub setup: Message,
    local: String,
    remote: String,
}

impl Dialog {
    fn new(setup: Message, local: &str, remote: &str) -> Self {
        Self {
            call_id: setup.header("Call-ID").unwrap().to_owned(),
            session: setup.contact().unwrap().to_owned(),
            voice: setup.media("audio").unwrap(),
            floor: setup.media("application").unwrap(),
            local: local.to_owned(),
            remote: remote.to_owned(),
            setup,
        }
    }
}

impl Client {
    /// Opens its ports. It answers MESSAGE, NOTIFY, OPTIONS, UPDATE and BYE by itself.
    pub fn new(bmsc: &Bmsc, user: &str) -> Self {
        Self::at(bmsc, user, Ipv4Addr::LOCALHOST)
    }

    /// The same, on another address of the caller's host.
    pub fn at(bmsc: &Bmsc, user: &str, ip: Ipv4Addr) -> Self {
        let bind = || UdpSocket::bind((ip, 0)).unwrap();
        let answered = Arc::new(Mutex::new(vec!["MESSAGE", "NOTIFY", "OPTIONS", "UPDATE", "BYE"]));
        let sip = Inbox::default();
        let (methods, kept) = (answered.clone(), sip.clone());
        let signalling = Port::reading(bind(), move |socket, datagram| {
            let Some(message) = Message::parse(&datagram.bytes) else { return };
            if methods.lock().unwrap().iter().any(|method| message.is_request(method)) {
                let ok = message.response("200 OK").to_string();
                socket.send_to(ok.as_bytes(), datagram.from).unwrap();
            }
            kept.push(message);
        });
        Self {
            user: user.to_owned(),
            ssrc: fastrand::u32(1..),
            sip,
            voice: Port::reading(bind(), |_, _| {}),
            floor: Port::reading(bind(), |_, _| {}),
            signalling,
            server: bmsc.sip("udp"),
            sequence: AtomicU32::new(1),
            answered,
        }
    }

    #[track_caller]
    pub fn registered(bmsc: &Bmsc, user: &str) -> Self {
        let client = Self::new(bmsc, user);
        client.expect_ok(&client.register(3600));
        client
    }

    /// Registered and in a chat group's call, with no queueing.
    #[track_caller]
    pub fn join(bmsc: &Bmsc, user: &str, group: &str) -> (Self, Dialog) {
        let client = Self::registered(bmsc, user);
        let dialog = client.call(&client.invite(group, "chat", "mc_priority=5"));
        (client, dialog)
    }

    /// Leaves requests of this method to the test.
    pub fn stop_answering(&self, method: &str) {
        self.answered.lock().unwrap().retain(|other| *other != method);
    }

    /// A request outside any dialog, not yet sent.
    pub fn request(&self, method: &str, uri: &str) -> Message {
        Message::new(format_args!("{method} {uri} SIP/2.0"))
            .with("Via", self.via())
            .with("Max-Forwards", 70)
            .with("From", format_args!("<{}>;tag={:x}", sip::uri(&self.user), fastrand::u32(..)))
            .with("To", format_args!("<{uri}>"))
            .with("Call-ID", format_args!("{}-{:x}", self.user, fastrand::u64(..)))
            .with("CSeq", format_args!("{} {method}", self.sequence.fetch_add(1, Relaxed)))
            .with("Contact", self.contact())
    }

    /// A request inside a call, not yet sent.
    pub fn request_in(&self, dialog: &Dialog, method: &str) -> Message {
        let request = self.request(method, &dialog.session).with("Call-ID", &dialog.call_id);
        request.with("From", &dialog.local).with("To", &dialog.remote)
    }

    /// A REGISTER, not yet sent.
    pub fn register(&self, expires: u32) -> Message {
        self.request("REGISTER", &format!("sip:{}", sip::DOMAIN))
            .with("To", format_args!("<{}>", sip::uri(&self.user)))
            .with("Call-ID", format_args!("register-{:x}", self.ssrc))
            .with("Expires", expires)
    }

    /// An INVITE for a `chat` or `prearranged` call, not yet sent.
    pub fn invite(&self, group: &str, session_type: &str, floor_params: &str) -> Message {
        let params = format!("<session-type>{session_type}</session-type>");
        let info = sip::info(&(params + &sip::request_uri(group)));
        self.request("INVITE", &sip::uri("mcptt"))
            .with_body(&[(sip::SDP, &self.sdp(floor_params)), (sip::INFO, &info)])
    }

    pub fn sdp(&self, floor_params: &str) -> String {
        sip::sdp(self.voice.address(), self.floor.address(), floor_params)
    }

    pub fn send(&self, message: &Message) {
        self.signalling.send(message.to_string().as_bytes(), self.server);
    }

    /// Sends a request and gives its final response.
    #[track_caller]
    pub fn transact(&self, request: &Message) -> Message {
        self.send(request);
        self.response_to(request)
    }

    /// Waits for the final response to a request that has been sent, and acknowledges an INVITE's.
    #[track_caller]
    pub fn response_to(&self, request: &Message) -> Message {
        let response = self.sip.any(&format!("the answer to {}", request.first_line), |message| {
            let is_same = |name| message.header(name) == request.header(name);
            message.status() >= Some(200) && is_same("Call-ID") && is_same("CSeq")
        });
        if request.is_request("INVITE") {
            let mut ack = Message { body: String::new(), ..request.clone() }
                .without("Content-Type")
                .with("To", response.header("To").unwrap())
                .with("CSeq", request.header("CSeq").unwrap().replace("INVITE", "ACK"));
            ack.first_line = request.first_line.replacen("INVITE", "ACK", 1);
            if response.status() < Some(300) {
                ack.first_line = format!("ACK {} SIP/2.0", response.contact().unwrap());
                ack = ack.with("Via", self.via());
            }
            self.send(&ack);
        }
        response
    }

    /// Sends a request that must get a 200.
    #[track_caller]
    pub fn expect_ok(&self, request: &Message) -> Message {
        let response = self.transact(request);
        assert_eq!(response.status(), Some(200), "{request}\n{response}");
        response
    }

    /// Sends an INVITE that must succeed.
    #[track_caller]
    pub fn call(&self, invite: &Message) -> Dialog {
        let ok = self.expect_ok(invite);
        Dialog::new(ok.clone(), ok.header("From").unwrap(), ok.header("To").unwrap())
    }

    /// Waits for the server's next request of this method.
    #[track_caller]
    pub fn next_request(&self, method: &str) -> Message {
        self.sip.next(method, |message| message.is_request(method))
    }

    /// Answers the server's INVITE with a 200.
    pub fn accept(&self, invite: &Message, floor_params: &str) -> Dialog {
        let ok = invite.response("200 OK").with("Contact", self.contact());
        let ok = ok.with_body(&[(sip::SDP, &self.sdp(floor_params))]);
        self.send(&ok);
        Dialog::new(invite.clone(), ok.header("To").unwrap(), ok.header("From").unwrap())
    }

    /// Reports by MESSAGE on a call's subchannel, or with no call on the general purpose one.
    #[track_caller]
    pub fn report(&self, listening: bool, tmgi: &str, call: Option<&Dialog>) {
        let usage = sip::listening_report(listening, tmgi, call.map(|call| call.session.as_str()));
        let info = sip::info(&sip::request_uri(&self.user));
        let request = self.request("MESSAGE", &sip::uri("mbms"));
        self.expect_ok(&request.with_body(&[(sip::USAGE, &usage), (sip::INFO, &info)]));
    }

    pub fn send_floor(&self, call: &Dialog, kind: Kind, fields: impl IntoIterator<Item = Field>) {
        self.floor.send(&FloorMessage::new(kind, Ssrc(self.ssrc), fields).to_bytes(), call.floor);
    }

    /// Sends a Floor Request, and waits for the Floor Granted.
    #[track_caller]
    pub fn take_floor(&self, call: &Dialog) -> FloorMessage {
        self.send_floor(call, Kind::Request, []);
        self.floor.next_floor(Kind::Granted)
    }

    /// Sends these frames at the pace of speech.
    pub fn speak(&self, call: &Dialog, numbers: impl IntoIterator<Item = u32>) {
        voice::pace(numbers, |number| {
            self.voice.send(&voice::packet(self.ssrc, number), call.voice)
        });
    }

    fn via(&self) -> String {
        format!("SIP/2.0/UDP {};branch=z9hG4bK{:x}", self.signalling.address(), fastrand::u64(..))
    }

    fn contact(&self) -> String {
        format!("<sip:{}@{}>;{}", self.user, self.signalling.address(), sip::FEATURE_TAGS)
    }
}
