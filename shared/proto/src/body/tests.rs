//! The bodies as other clients write them, as we write them, and damaged.

use super::*;
use crate::srtp::{CallKeys, MasterKey};
use crate::terms::{Continuity, Hears, Packing, Position, VoiceFormat};
use crate::{Priority, Ssrc, Tmgi};

const ALIGNED: VoiceFormat = VoiceFormat { payload_type: 104, packing: Packing::OctetAligned };
const HOSTILE: &str = "sip:a&b\"></mcpttURI>\r\n--x<!--]]>ü@example.org";

const FOREIGN_OFFER: &str = "v=0\no=phone 5 9 IN IP4 phone.example.org\ns= \nc=IN IP4 198.51.100.4\n\
    t=0 0\na=recvonly\nm=video 5000 RTP/AVP 31\nm=application 5004 UDP mcptt\nc=IN IP6 2001:db8::4\n\
    a=fmtp:MCPTT mc_queueing:MC_PRIORITY=0; mc_later=1;mc_floor_ssrc=77\na=continuity:2 token=x\n\
    m=audio 5002 RTP/AVP 0 100 101 102 103 104 97\na=rtpmap:100 AMR-WB/16000\na=fmtp:100 crc=1\n\
    a=rtpmap:101 AMR-WB/16000\na=fmtp:101 interleaving=4\na=rtpmap:102 AMR-WB/16000/2\n\
    a=rtpmap:103 AMR-WB/16000\na=fmtp:103 robust-sorting=1\na=rtpmap:104 amr-wb/16000/1 \n\
    a=fmtp:104 crc=0; Octet-Align=1\na=rtpmap:97 AMR-WB/16000\n\n";

fn tmgi(service: u8) -> Tmgi {
    Tmgi::from_bytes(&[0, 0, service, 0, 0xf1, 0x10]).unwrap()
}

fn origin() -> Origin {
    Origin::new(7, "198.51.100.1".parse().unwrap())
}

fn position() -> Position {
    Position { next_stream: Ssrc(12), open: vec![(Ssrc(10), 250)] }
}

fn call(extension: Extension) -> CallSdp {
    let params = FloorParams {
        queueing: true,
        priority: Some(Priority(5)),
        granted: true,
        implicit_request: true,
        ssrc: Some(Ssrc(1)),
        floor_ssrc: Some(Ssrc(u32::MAX)),
        no_floor_control: true,
    };
    let floor =
        FloorLine { address: "198.51.100.1:30002".parse().unwrap(), params, extension, keys: None };
    CallSdp::new(origin(), "198.51.100.1:30000".parse().unwrap(), vec![ALIGNED], Some(floor))
}

fn key(mki: Option<u32>) -> MasterKey {
    MasterKey::new([7; 28], mki)
}

#[test]
fn keys_travel_on_a_savp_line_and_an_answer_takes_up_the_first_that_it_can_use() {
    let mut offer = call(Extension::Supported);
    offer.keys = Some(CallKeys { tag: 2, keys: vec![key(Some(9)), key(None)] });
    let inline = "inline:BwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBw==";
    let line = format!("a=crypto:2 AEAD_AES_128_GCM {inline}|9:4;{inline}\r\n");
    let text = offer.to_string();
    assert!(text.contains("m=audio 30000 RTP/SAVP") && text.contains(&line), "{text}");

    let weak = format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 {inline}\r\n");
    assert_eq!(
        CallSdp::parse(text.replace(&line, &(weak.clone() + &line)).as_bytes()),
        Ok(offer.clone())
    );
    for unusable in [weak, line.replace("\r\n", " UNENCRYPTED_SRTP\r\n"), String::new()] {
        assert_eq!(
            CallSdp::parse(text.replace(&line, &unusable).as_bytes()),
            Err(BodyError::NoUsableVoice)
        );
    }
    let mut answer = call(terms());
    answer.keys = Some(CallKeys::of(key(None)));
    assert_eq!(answer.answering(&offer).keys.unwrap().tag, 2);
}

fn terms() -> Extension {
    Extension::Terms(Continuity {
        token: 1234,
        source: Ssrc(7),
        start: position(),
        hears: Hears::Both,
        unstoppable: false,
        heartbeat: true,
        repair: false,
        replay: true,
    })
}

fn info() -> McpttInfo {
    McpttInfo {
        access_token: Some(AccessToken("c2VjcmV0".into())),
        session_type: Some(SessionType::Prearranged),
        request_uri: Some(HOSTILE.into()),
        calling_user: Some("sip:bob@example.org".into()),
        calling_group: Some("sip:fire@example.org".into()),
        emergency: Some(true),
        alert: Some(false),
        imminent_peril: Some(false),
        broadcast: Some(true),
        client_id: Some("urn:uuid:1".into()),
    }
}

fn presence() -> Presence {
    let groups = [HOSTILE.to_owned(), "sip:fire@example.org".to_owned()];
    let mut presence = Presence::wanting(HOSTILE.into(), HOSTILE.into(), groups);
    presence.clients[0].groups[1].status = Some(AffiliationStatus::Affiliated);
    Presence { p_id: Some("41".into()), ..presence }
}

fn report() -> UsageInfo {
    let listening = ListeningStatus {
        listening: false,
        session_id: Some(HOSTILE.into()),
        general_purpose: Some(false),
        tmgis: vec![tmgi(1), tmgi(2)],
        resume: Some(position()),
    };
    let suspension =
        SuspensionStatus { suspending: true, suspended: vec![tmgi(1)], others: vec![tmgi(3)] };
    UsageInfo { listening: Some(listening), suspension: Some(suspension), announcements: vec![] }
}

fn announcement() -> Announcement {
    let bearer = |service, general_purpose| AnnouncedBearer {
        tmgi: tmgi(service),
        qci: Some(65),
        service_areas: vec![42, 0xffff],
        general_purpose,
    };
    let subchannel = |address: &str, ttl, source: &str, beacon| {
        let (address, source) = (address.parse().unwrap(), source.parse().ok());
        Some(GeneralPurpose { address, ttl, source, beacon, key: ttl.map(|_| key(Some(1))) })
    };
    Announcement {
        addressee: Some("sip:alice@example.org".into()),
        bearers: vec![
            bearer(1, subchannel("232.1.2.1:40000", Some(16), "198.51.100.1", Some(Ssrc(9)))),
            bearer(2, None),
            bearer(3, subchannel("[ff3e::8000:1]:40000", None, "2001:db8::1", None)),
        ],
        cancelled: vec![tmgi(4)],
        formats: vec![VoiceFormat::default(), ALIGNED],
    }
}

fn sent(body: &Body) -> Body {
    let (content_type, bytes) = body.encode().unwrap();
    Body::parse(Some(&content_type), &bytes).unwrap()
}

#[test]
fn every_value_comes_back_from_one_multipart_body_and_text_stays_text() {
    let body = sent(&Body::of(&call(terms())).with(&info()).with(&presence()).with(&report()));
    assert_eq!(body.require(), Ok(call(terms())));
    assert_eq!(body.require(), Ok(info()));
    assert_eq!(body.require(), Ok(presence()));
    assert_eq!(body.require(), Ok(report()));
    for extension in [Extension::Absent, Extension::Supported] {
        assert_eq!(sent(&Body::of(&call(extension.clone()))).require(), Ok(call(extension)));
    }
}

#[test]
fn one_part_travels_bare_and_no_part_is_no_body() {
    assert_eq!(Body::of(&info()).encode().unwrap().0, McpttInfo::TYPE);
    assert_eq!(Body::parse(None, b"").unwrap().encode(), None);
    assert_eq!(Body::parse(None, b"v=0"), Err(BodyError::Missing("Content-Type")));
}

#[test]
fn a_part_that_holds_a_whole_multipart_does_not_end_its_own() {
    let inner = Body::of(&info()).with(&report()).encode().unwrap().1;
    let mut body = Body::of(&info());
    body.parts.push(Part { content_type: "text/plain".into(), disposition: None, bytes: inner });
    assert_eq!(sent(&body), body);
}

#[test]
fn a_loosely_written_multipart_is_understood() {
    let bytes = "preamble\n--a;b \ncontent-TYPE:\n Application/VND.3gpp.mcptt-info+xml; charset=x\n\n\
        \n<?xml version='1.0'?><m:mcpttinfo xmlns:m='urn:3gpp:ns:mcpttInfo:1.0'><m:mcptt-Params>\
        <m:later x='1'/><m:session-type> Chat </m:session-type><m:emergency-ind>1</m:emergency-ind>\
        <m:mcptt-request-uri>\n<m:mcpttURI>sip:<!-- -->fire@example.org</m:mcpttURI>\n\
        </m:mcptt-request-uri></m:mcptt-Params></m:mcpttinfo>\n--a;b\n\n--a;bc\n--a;b--\nepilogue";
    let body = Body::parse(Some("Multipart/Mixed; BOUNDARY=\"a;b\""), bytes.as_bytes()).unwrap();
    let expected = McpttInfo {
        session_type: Some(SessionType::Chat),
        request_uri: Some("sip:fire@example.org".into()),
        emergency: Some(true),
        ..McpttInfo::default()
    };
    assert_eq!(body.require(), Ok(expected));
    assert_eq!(body.part("text/plain").unwrap().bytes, b"--a;bc");
}

#[test]
fn our_sdp_is_written_exactly() {
    let expected = "v=0\no=- 7 1 IN IP4 198.51.100.1\ns=-\nc=IN IP4 198.51.100.1\nt=0 0\n\
        m=audio 30000 RTP/AVP 104\ni=speech\na=rtpmap:104 AMR-WB/16000/1\n\
        a=fmtp:104 octet-align=1;mode-change-capability=2;max-red=0\na=ptime:20\na=maxptime:240\n\
        a=sendrecv\nm=application 30002 udp MCPTT\na=fmtp:MCPTT mc_queueing;mc_priority=5;\
        mc_granted;mc_implicit_request;mc_ssrc=1;mc_floor_ssrc=4294967295;mc_no_floor_ctrl\n\
        a=continuity:1 token=00000000000004d2 source=7 start=12,10:250 hears=both heartbeat replay\n";
    assert_eq!(call(terms()).to_string(), expected.replace('\n', "\r\n"));
}

#[test]
fn a_foreign_offer_yields_its_usable_formats_and_is_answered_line_for_line() {
    let offer = CallSdp::parse(FOREIGN_OFFER.as_bytes()).unwrap();
    assert_eq!(offer.formats, [ALIGNED, VoiceFormat::default()]);
    assert_eq!(offer.voice.to_string(), "198.51.100.4:5002");
    let floor = offer.floor.as_ref().unwrap();
    assert_eq!(floor.address.to_string(), "[2001:db8::4]:5004");
    assert_eq!((floor.params.queueing, floor.params.priority), (true, Some(Priority(0))));
    assert_eq!(floor.extension, Extension::Absent);

    let answer = call(Extension::Absent).answering(&offer).to_string();
    let lines: Vec<_> = answer.lines().filter_map(|line| line.strip_prefix("m=")).collect();
    assert_eq!(
        lines,
        ["video 0 RTP/AVP 31", "application 30002 udp MCPTT", "audio 30000 RTP/AVP 104"]
    );
    assert!(answer.contains("a=sendonly"));
}

#[test]
fn an_answer_has_a_floor_line_only_where_the_offer_had_one() {
    let (with_floor, mut without) = (call(terms()), call(terms()));
    without.floor = None;
    assert!(!with_floor.clone().answering(&without).to_string().contains("m=application"));
    assert!(without.answering(&with_floor).to_string().ends_with("m=application 0 udp MCPTT\r\n"));
}

#[test]
fn an_offer_without_plain_amr_wb_is_refused() {
    for (from, to) in [("AMR-WB", "EVS"), ("RTP/AVP", "RTP/SAVP"), ("audio 30000", "audio 0")] {
        let offer = call(terms()).to_string().replace(from, to);
        assert_eq!(CallSdp::parse(offer.as_bytes()), Err(BodyError::NoUsableVoice));
    }
}

#[test]
fn an_announcement_comes_back_with_each_bearer_on_its_own_line() {
    let body = sent(&announcement().to_body(origin()));
    assert_eq!(Announcement::from_body(&body), Ok(announcement()));
    let entries = body.require::<UsageInfo>().unwrap().announcements;
    let lines: Vec<_> = entries.iter().map(|entry| entry.gpms_line).collect();
    assert_eq!(lines, [Some(3), None, Some(4), None]);
    let line = "m=application 40000 udp MCPTT\r\nc=IN IP4 232.1.2.1/16\r\n\
        a=source-filter: incl IN IP4 232.1.2.1 198.51.100.1\r\na=continuity:1 source=9\r\n";
    assert!(str::from_utf8(&body.parts[0].bytes).unwrap().contains(line));
}

#[test]
fn a_bearer_without_areas_is_not_cancelled_and_a_cancellation_leaves_the_sdp_alone() {
    let mut everywhere = announcement();
    everywhere.bearers[0].service_areas.clear();
    let read = Announcement::from_body(&everywhere.to_body(origin())).unwrap();
    assert_eq!(read.bearers[0].service_areas, [0]);

    let cancellation = Announcement { cancelled: vec![tmgi(1)], ..Announcement::default() };
    let body = sent(&cancellation.to_body(origin()));
    assert_eq!(body.part(CallSdp::TYPE), None);
    assert_eq!(Announcement::from_body(&body), Ok(cancellation));
}

#[test]
fn a_bad_position_does_not_spoil_the_report_that_carries_it() {
    let text = report().to_string().replace("10:250", "10:70000");
    let status = UsageInfo::parse(text.as_bytes()).unwrap().listening.unwrap();
    assert_eq!((status.listening, status.resume), (false, None));
}

#[test]
fn each_limit_refuses_what_is_beyond_it() {
    let refusal = |inner: String| {
        let text = format!("<mcpttinfo>{inner}</mcpttinfo>");
        McpttInfo::parse(text.as_bytes()).unwrap_err().to_string()
    };
    assert!(refusal("<a>".repeat(30_000) + &"</a>".repeat(30_000)).contains("XML levels"));
    assert!(refusal("<a/>".repeat(40_000)).contains("limit"));
    assert!(refusal(format!("<a{}/>", " b=''".repeat(300))).contains("attributes"));
    assert!(refusal(" ".repeat(MAX_BODY)).contains("bytes"));
    let dtd = McpttInfo::parse(b"<!DOCTYPE a [<!ENTITY b 'c'>]><mcpttinfo>&b;</mcpttinfo>");
    assert!(dtd.unwrap_err().to_string().contains("DTD"));
    let parts = "--b\n\nx\n".repeat(33) + "--b--";
    let refused = Body::parse(Some("multipart/mixed;boundary=b"), parts.as_bytes());
    assert_eq!(refused, Err(BodyError::TooLarge { what: "parts", limit: 32 }));
}

fn mutate(bytes: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.usize(1..4) {
        let start = rng.usize(..=bytes.len());
        let end = bytes.len().min(start + rng.usize(..12));
        let replacement = match rng.u8(..4) {
            0 => vec![],
            1 => vec![rng.u8(..)],
            2 => bytes[start..end].repeat(rng.usize(2..5)),
            _ => rng.choice(["\n", "\r", " ", "0", "é", "/", "=", ":", "<", "&"]).unwrap().into(),
        };
        bytes.splice(start..end, replacement);
    }
    bytes
}

/// Whatever is accepted must be written in a form that is accepted again.
fn survives_damage<T: Content>(sample: &str) {
    let rng = &mut fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..3000 {
        if let Ok(value) = T::parse(&mutate(sample.as_bytes(), rng)) {
            let written = value.to_string();
            assert!(T::parse(written.as_bytes()).is_ok(), "{written}");
            accepted += 1;
        }
    }
    assert!((1..3000).contains(&accepted));
}

#[test]
fn no_damage_makes_a_parser_panic() {
    survives_damage::<CallSdp>(FOREIGN_OFFER);
    survives_damage::<CallSdp>(&call(terms()).to_string());
    survives_damage::<McpttInfo>(&info().to_string());
    survives_damage::<Presence>(&presence().to_string());
    survives_damage::<UsageInfo>(&report().to_string());

    let rng = &mut fastrand::Rng::with_seed(2);
    let (content_type, bytes) = announcement().to_body(origin()).encode().unwrap();
    for round in 0..5000 {
        let damaged = String::from_utf8_lossy(&mutate(content_type.as_bytes(), rng)).into_owned();
        let header = if round % 10 == 0 { &damaged } else { &content_type };
        let body = Body::parse(Some(header), &mutate(&bytes, rng));
        if let Ok(read) = body.and_then(|body| Announcement::from_body(&body)) {
            let again = Announcement::from_body(&sent(&read.to_body(origin()))).unwrap();
            assert_eq!(
                (again.bearers.len(), again.cancelled),
                (read.bearers.len(), read.cancelled)
            );
        }
    }
}
