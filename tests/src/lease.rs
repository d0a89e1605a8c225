//! Ports and addresses that no other test on this host has.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

/// Two neighbouring ports that the OS picked, held on 127.0.0.1 so that nobody else is given them.
///
/// They stay free on the addresses below, which are made from the port's number. So a server's
/// address is known before it starts, and is still its own when it restarts.
#[derive(Debug)]
pub struct Lease {
    port: u16,
    _held: ([UdpSocket; 2], [TcpListener; 2]),
}

impl Lease {
    pub fn take() -> Self {
        (0..1000).find_map(|_| Self::try_take()).expect("two neighbouring ports are free")
    }

    fn try_take() -> Option<Self> {
        let udp = |port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok();
        let tcp = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok();
        let picked = udp(0)?;
        let port = picked.local_addr().ok()?.port();
        let held = ([picked, udp(port ^ 1)?], [tcp(port)?, tcp(port ^ 1)?]);
        Some(Self { port: port & !1, _held: held })
    }

    /// The even port, on a loopback address of its own.
    pub fn first(&self) -> SocketAddr {
        self.on(127)
    }

    /// The odd port, on the same address.
    pub fn second(&self) -> SocketAddr {
        (self.first().ip(), self.port + 1).into()
    }

    /// The even port, on a multicast address of its own.
    pub fn multicast(&self) -> SocketAddr {
        self.on(239)
    }

    fn on(&self, network: u8) -> SocketAddr {
        let [high, low] = self.port.to_be_bytes();
        ([network, 77, high, low], self.port).into()
    }
}
