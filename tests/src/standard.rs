//! The rest of what another vendor's client says: affiliation, and the urgency of a call.

use crate::sip::{self, Message};
use crate::{Bmsc, Client};

/// The only Expires of an affiliation, beside 0.
const FOR_EVER: u32 = u32::MAX;

impl Client {
    /// Registered, and affiliated to this group.
    #[track_caller]
    pub fn affiliated(bmsc: &Bmsc, user: &str, group: &str) -> Self {
        let client = Self::registered(bmsc, user);
        client.expect_ok(&client.publish(&[group]));
        client
    }

    /// A PUBLISH that affiliates to just these groups, not yet sent.
    pub fn publish(&self, groups: &[&str]) -> Message {
        let entry = |group: &&str| format!(r#"<pi:affiliation group="{}"/>"#, sip::uri(group));
        let presence = format!(
            "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" \
             xmlns:pi=\"urn:3gpp:ns:mcpttPresInfo:1.0\" entity=\"{}\">\
             <tuple id=\"urn:uuid:6f1c0a52-3b7e-4d19-9a40-5c2e8d7b1f03\"><status>{}</status></tuple>\
             <pi:p-id>41</pi:p-id></presence>",
            sip::uri(&self.user),
            groups.iter().map(entry).collect::<String>(),
        );
        let info = sip::info(&sip::request_uri(&self.user));
        self.request("PUBLISH", &sip::uri("mcptt"))
            .with("To", format_args!("<{}>", sip::uri(&self.user)))
            .with("Event", "presence")
            .with("Expires", FOR_EVER)
            .with_body(&[(sip::INFO, &info), ("application/pidf+xml", &presence)])
    }

    /// Sends a request, and gives the status and the MCPTT Warning code of its answer.
    #[track_caller]
    pub fn refusal(&self, request: &Message) -> (u16, Option<u16>) {
        let response = self.transact(request);
        let code = response.header("Warning").map(|warning| {
            let text = warning.strip_prefix("399 example.org \"").unwrap();
            text[..3].parse().unwrap()
        });
        (response.status().unwrap(), code)
    }
}

impl Message {
    /// Changes a part of its body, which must be there.
    #[track_caller]
    pub fn replacing(mut self, old: &str, new: &str) -> Self {
        assert!(self.body.contains(old), "no {old} in {self}");
        self.body = self.body.replace(old, new);
        self
    }

    /// Adds an indication such as `emergency-ind` to its mcptt-info.
    #[track_caller]
    pub fn indicating(self, name: &str, value: bool) -> Self {
        let end = "</mcptt-Params>";
        let element =
            format!(r#"<{name} type="Normal"><mcpttBoolean>{value}</mcpttBoolean></{name}>"#);
        self.replacing(end, &(element + end))
    }

    /// The parameters of its `a=fmtp:MCPTT` line.
    pub fn floor_params(&self) -> Vec<&str> {
        let line = self.body.lines().find_map(|line| line.strip_prefix("a=fmtp:MCPTT "));
        line.into_iter().flat_map(|line| line.split(';')).collect()
    }

    /// The value of one of them.
    pub fn floor_param(&self, name: &str) -> Option<u32> {
        let mut params = self.floor_params().into_iter();
        params.find_map(|param| param.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
    }
}
