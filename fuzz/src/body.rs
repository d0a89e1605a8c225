//! SIP bodies and the names in them. Whatever is read must, once written, be read again.
//!
//! The input's first line is a Content-Type, and the rest is the body.

use std::fmt::Debug;
use std::net::SocketAddr;

use mcptt_proto::body::{AnnouncedBearer, Extension, GeneralPurpose, Presence, UsageInfo};
use mcptt_proto::body::{Announcement, Body, CallSdp, Content, McpttInfo, Origin};
use mcptt_proto::srtp::MasterKey;
use mcptt_proto::terms::{Continuity, Hears, VoiceFormat};
use mcptt_proto::{Domain, Ssrc, Tmgi};

use crate::world::World;

pub fn run(input: &[u8]) {
    let line = input.iter().position(|&byte| byte == b'\n').unwrap_or(input.len());
    let first_line = String::from_utf8_lossy(&input[..line]);
    names(&first_line);
    let Ok(body) = Body::parse(Some(&first_line), input.get(line + 1..).unwrap_or_default()) else {
        return;
    };
    body.encode();
    reread::<McpttInfo>(&body);
    reread::<UsageInfo>(&body);
    reread::<Presence>(&body);
    let address = SocketAddr::from(([127, 0, 0, 1], 4000));
    let origin = Origin::new(1, address.ip());
    if let Some(offer) = reread::<CallSdp>(&body) {
        let answer = CallSdp::new(origin, address, offer.formats.clone(), offer.floor.clone());
        CallSdp::parse(answer.answering(&offer).to_string().as_bytes()).expect("a sound answer");
    }
    if let Ok(announcement) = Announcement::from_body(&body) {
        Announcement::from_body(&announcement.to_body(origin)).expect("a sound announcement");
    }
}

fn reread<T: Content + Debug>(body: &Body) -> Option<T> {
    let content = body.get::<T>().ok()??;
    let written = content.to_string();
    if let Err(error) = T::parse(written.as_bytes()) {
        panic!("{error}: {written:?}, written for {content:?}");
    }
    Some(content)
}

fn names(text: &str) {
    let domain = Domain::default();
    if let Ok(user) = domain.user(text) {
        assert_eq!(domain.user(&user.uri(&domain)).ok(), Some(user));
    }
    if let Ok(domain) = text.parse::<Domain>() {
        let group = domain.group("fire").expect("a valid ID");
        assert_eq!(domain.group(&group.uri(&domain)).ok(), Some(group));
    }
    if let Ok(tmgi) = text.parse::<Tmgi>() {
        tmgi.network();
        assert_eq!(tmgi.to_string().parse().ok(), Some(tmgi));
    }
}

const SDP: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
    m=audio 4000 RTP/SAVP 97 98\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000/1\r\n\
    a=rtpmap:98 AMR-WB/16000\r\na=fmtp:98 octet-align=1\r\na=sendrecv\r\n\
    a=crypto:1 AEAD_AES_128_GCM inline:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA==|2^31|1:4\r\n\
    m=video 0 RTP/AVP 31\r\nm=application 4002 udp MCPTT\r\n\
    a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_implicit_request;mc_floor_ssrc=7\r\n";
const INFO: &str = "<mcpttinfo><mcptt-Params><session-type>chat</session-type>\
    <mcptt-request-uri type=\"Normal\"><mcpttURI>sip:fire@example.org</mcpttURI>\
    </mcptt-request-uri><emergency-ind>true</emergency-ind></mcptt-Params></mcpttinfo>";
const REPORT: &str = "<mcptt-mbms-usage-info><mbms-listening-status><mbms-listening-status>\
    listening</mbms-listening-status><session-id>sip:a@b</session-id><TMGI>000001</TMGI>\
    </mbms-listening-status><version>1</version></mcptt-mbms-usage-info>";
const PRESENCE: &str = "<presence entity=\"sip:alice@example.org\"><tuple id=\"a\"><status>\
    <affiliation group=\"sip:fire@example.org\" status=\"affiliated\"/></status></tuple>\
    <p-id>1</p-id></presence>";

pub fn seeds() -> Vec<Vec<u8>> {
    fn read<T: Content>(text: &str) -> T {
        T::parse(text.as_bytes()).expect("a sound seed")
    }
    let mut sdp: CallSdp = read(SDP);
    sdp.floor.iter_mut().for_each(|floor| floor.extension = Extension::Terms(terms()));
    let bodies = [
        Body::of(&sdp).with(&read::<McpttInfo>(INFO)),
        Body::of(&read::<UsageInfo>(REPORT)),
        Body::of(&read::<Presence>(PRESENCE)),
        announcement().to_body(Origin::new(1, [127, 0, 0, 1].into())),
    ];
    let encoded = bodies.iter().filter_map(Body::encode);
    let encoded = encoded.map(|(kind, bytes)| [kind.as_bytes(), b"\n", &bytes].concat());
    let texts =
        [&format!("application/sdp\n{SDP}"), "sip:a%20b@example.org;x", "00000100f110", "[::1]"];
    encoded.chain(texts.map(|text| text.as_bytes().to_vec())).collect()
}

fn terms() -> Continuity {
    let mut terms = World::new(0).call.terms(1, Hears::Both, true);
    terms.start.open.push((Ssrc(1), 2));
    terms
}

fn announcement() -> Announcement {
    let general_purpose = Some(GeneralPurpose {
        address: ([239, 1, 2, 1], 40_000).into(),
        ttl: Some(16),
        source: Some([127, 0, 0, 1].into()),
        beacon: Some(Ssrc(1)),
        key: Some(MasterKey::new([7; 28], Some(1))),
    });
    let tmgi = "00000100f110".parse().expect("a valid TMGI");
    Announcement {
        addressee: Some("sip:alice@example.org".to_owned()),
        bearers: vec![AnnouncedBearer {
            tmgi,
            qci: Some(65),
            service_areas: vec![42],
            general_purpose,
        }],
        cancelled: vec!["000002".parse().expect("a valid TMGI")],
        formats: vec![VoiceFormat::default()],
    }
}
