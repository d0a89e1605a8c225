//! A cell whose coverage a test controls, with no root: it takes a bearer out of the MB2-U tunnel
//! and multicasts it on `lo`.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::{Bearer, Datagram, Inbox, Port, settings};

type Filter = Box<dyn FnMut(&Datagram) -> bool + Send>;

/// All who listen on `lo` share its fate. An agent with `multicast.enabled: false` is outside it.
pub struct Radio {
    pub bearer: Bearer,
    /// All that the server gave it, delivered or not. `to` is the multicast address.
    pub offered: Inbox<Datagram>,
    tunnel: Port,
    filter: Arc<Mutex<Filter>>,
}

impl Radio {
    pub fn with_subchannels(count: usize) -> Self {
        let filter = Arc::new(Mutex::new(Box::new(|_: &Datagram| true) as Filter));
        let offered = Inbox::default();
        let (passes, kept) = (filter.clone(), offered.clone());
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let tunnel = Port::reading(socket, move |socket, outer| {
            let Some(inner) = unwrap_ipv4(outer) else { return };
            if passes.lock().unwrap()(&inner) {
                socket.send_to(&inner.bytes, inner.to).unwrap();
            }
            kept.push(inner);
        });
        Self { bearer: Bearer::with_subchannels(count), offered, tunnel, filter }
    }

    /// Its entry in `bearers`.
    pub fn settings(&self) -> Value {
        let mut entry = self.bearer.settings();
        let mb2u = json!({"to": self.tunnel.address(), "source": Ipv4Addr::LOCALHOST});
        settings::merge(&mut entry, json!({"interface": null, "mb2u": mb2u}));
        entry
    }

    /// From now on, delivers only what `passes`.
    pub fn filter(&self, passes: impl FnMut(&Datagram) -> bool + Send + 'static) {
        *self.filter.lock().unwrap() = Box::new(passes);
    }

    pub fn cut(&self) {
        self.filter(|_| false);
    }

    pub fn restore(&self) {
        self.filter(|_| true);
    }

    /// Multicasts a packet now: one that was held back, say, or a second copy.
    pub fn deliver(&self, datagram: &Datagram) {
        self.tunnel.send(&datagram.bytes, datagram.to);
    }
}

impl std::fmt::Debug for Radio {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.bearer.fmt(formatter)
    }
}

/// The datagram inside IPv4 and UDP headers with no options.
fn unwrap_ipv4(outer: &Datagram) -> Option<Datagram> {
    let (headers, payload) = outer.bytes.split_first_chunk::<28>()?;
    let ip = [headers[16], headers[17], headers[18], headers[19]];
    let to = SocketAddr::from((ip, u16::from_be_bytes([headers[22], headers[23]])));
    (headers[0] == 0x45 && to.ip().is_multicast()).then(|| Datagram {
        to,
        bytes: payload.to_vec(),
        ..*outer
    })
}
