//! Dialogs (RFC 3261 clause 12), for caller and callee alike.

use super::{Address, Error, Incoming, Message, Method, Peer, Request, Response};

/// What tells one dialog from all others, as seen from our side.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DialogId {
    pub call_id: String,
    pub local_tag: String,
    pub remote_tag: String,
}

fn tag_of(address: Option<Address>) -> Option<String> {
    address?.tag().map(str::to_owned)
}

impl Request {
    /// The dialog that this belongs to at its receiver; `None` if it has no To tag.
    pub fn dialog_id(&self) -> Option<DialogId> {
        Some(DialogId {
            call_id: self.call_id().to_owned(),
            local_tag: tag_of(self.to())?,
            remote_tag: tag_of(self.from()).unwrap_or_default(),
        })
    }
}

/// A call or a subscription. Its requests go to its [`Peer`], which is the proxy if there is one.
#[derive(Debug, Clone)]
pub struct Dialog {
    id: DialogId,
    peer: Peer,
    /// Our From and their To, with tags.
    local: String,
    remote: String,
    contact: String,
    remote_target: String,
    routes: Vec<String>,
    local_cseq: u32,
    remote_cseq: Option<u32>,
}

fn refreshes_target(method: &Method) -> bool {
    matches!(method, Method::Invite | Method::Update | Method::Subscribe | Method::Notify)
}

fn text<Line>(message: &Message<Line>, name: &str) -> String {
    message.header(name).unwrap_or_default().to_owned()
}

impl Dialog {
    /// The dialog that a 2xx to `incoming` will make; send [`response`](Self::response)`(200)`.
    /// `contact` is our whole Contact value. The error is the refusal to send instead.
    pub fn accept(incoming: &Incoming, contact: &str) -> Result<Self, Response> {
        let (request, tag) = (&incoming.request, incoming.tag());
        if request.dialog_id().is_some() {
            return Err(Response::new(481));
        }
        let target = request.contact();
        let target = target.ok_or_else(|| Response::new(400).with_reason("Missing Contact"))?;
        Ok(Self {
            id: DialogId {
                call_id: request.call_id().to_owned(),
                local_tag: tag.to_owned(),
                remote_tag: tag_of(request.from()).unwrap_or_default(),
            },
            peer: incoming.peer.clone(),
            local: format!("{};tag={tag}", text(request, "To")),
            remote: text(request, "From"),
            contact: contact.to_owned(),
            remote_target: target.uri,
            routes: request.list("Record-Route").map(str::to_owned).collect(),
            local_cseq: 0,
            remote_cseq: Some(request.cseq()),
        })
    }

    /// The dialog that this 2xx to our request has made. `contact` is our whole Contact value.
    pub fn establish(response: &Response, peer: Peer, contact: &str) -> Result<Self, Error> {
        if !response.is_success() {
            return Err(Error::Invalid(format!("a {} makes no dialog", response.status())));
        }
        let target = response.contact();
        let target = target.ok_or_else(|| Error::Invalid("a 2xx with no Contact".to_owned()))?;
        let mut routes: Vec<_> = response.list("Record-Route").map(str::to_owned).collect();
        routes.reverse();
        Ok(Self {
            id: DialogId {
                call_id: response.call_id().to_owned(),
                local_tag: tag_of(response.from()).unwrap_or_default(),
                remote_tag: tag_of(response.to()).unwrap_or_default(),
            },
            peer,
            local: text(response, "From"),
            remote: text(response, "To"),
            contact: contact.to_owned(),
            remote_target: target.uri,
            routes,
            local_cseq: response.cseq(),
            remote_cseq: None,
        })
    }

    pub fn id(&self) -> &DialogId {
        &self.id
    }

    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// Moves the dialog to a new connection.
    pub fn set_peer(&mut self, peer: Peer) {
        self.peer = peer;
    }

    /// Changes our Contact, which the other side learns from the next re-INVITE or UPDATE.
    pub fn set_contact(&mut self, contact: &str) {
        contact.clone_into(&mut self.contact);
    }

    /// The URI of the other side's Contact.
    pub fn remote_target(&self) -> &str {
        &self.remote_target
    }

    /// Our next request, with Contact where the method calls for one.
    pub fn request(&mut self, method: Method) -> Request {
        self.local_cseq = self.local_cseq.saturating_add(1);
        self.numbered(method, self.local_cseq)
    }

    pub(super) fn numbered(&self, method: Method, cseq: u32) -> Request {
        let mut routes = self.routes.clone();
        let is_loose = |hop: &Address| {
            let mut names = hop.uri.split(';').skip(1).filter_map(|p| p.split('=').next());
            names.any(|name| name.eq_ignore_ascii_case("lr"))
        };
        // A strict router wants its own URI first and the target last (12.2.1.1).
        let uri = match routes.first().and_then(|hop| Address::parse(hop)) {
            Some(strict) if !is_loose(&strict) => {
                routes.remove(0);
                routes.push(format!("<{}>", self.remote_target));
                strict.uri
            }
            _ => self.remote_target.clone(),
        };
        let mut request = Request::bare(method.clone(), &uri).with("Max-Forwards", 70);
        for route in routes {
            request.add("Route", route);
        }
        request.add("From", &self.local);
        request.add("To", &self.remote);
        request.add("Call-ID", &self.id.call_id);
        request.add("CSeq", format_args!("{cseq} {method}"));
        if refreshes_target(&method) {
            request.add("Contact", &self.contact);
        }
        request
    }

    /// A response with our Contact, for an INVITE, UPDATE or SUBSCRIBE.
    pub fn response(&self, status: u16) -> Response {
        Response::new(status).with("Contact", &self.contact)
    }

    /// Takes note of a request from the other side, and of its new Contact. The error is the
    /// refusal to send: 481 if it is another dialog's, 500 if it is out of order. The peer stays
    /// as it is, since only the caller can judge whether a new connection is the same user's.
    pub fn receive(&mut self, request: &Request) -> Result<(), Response> {
        if request.dialog_id().as_ref() != Some(&self.id) {
            return Err(Response::new(481));
        }
        if self.remote_cseq.is_some_and(|last| request.cseq() <= last) {
            return Err(Response::new(500).with_reason("CSeq Out of Order").with("Retry-After", 1));
        }
        self.remote_cseq = Some(request.cseq());
        if let Some(contact) = request.contact().filter(|_| refreshes_target(request.method())) {
            self.remote_target = contact.uri;
        }
        Ok(())
    }

    /// Takes note of the response to our re-INVITE or UPDATE, which may bring a new Contact.
    pub fn answered(&mut self, response: &Response) {
        if let Some(contact) = response.contact().filter(|_| response.is_success()) {
            self.remote_target = contact.uri;
        }
    }
}
