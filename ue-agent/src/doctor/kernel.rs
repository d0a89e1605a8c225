//! What Linux tells anyone about packets that never reached a socket.

use std::fs::read_to_string;
use std::net::IpAddr;

/// For the whole network namespace. One that cannot be read stays at zero.
#[derive(Debug, Clone, Copy)]
pub(super) struct Counters {
    /// Dropped by `rp_filter`.
    pub(super) reverse_path: u64,
    /// Multicast packets that passed routing, which comes before the firewall's input rules.
    multicast_v4: u64,
    multicast_v6: u64,
}

impl Counters {
    pub(super) fn read() -> Self {
        let netstat = read_to_string("/proc/net/netstat").unwrap_or_default();
        let snmp6 = read_to_string("/proc/net/snmp6").unwrap_or_default();
        let v6 = snmp6.lines().find_map(|line| line.strip_prefix("Ip6InMcastPkts"));
        Self {
            reverse_path: column(&netstat, "IPReversePathFilter").unwrap_or(0),
            multicast_v4: column(&netstat, "InMcastPkts").unwrap_or(0),
            multicast_v6: v6.and_then(|count| count.trim().parse().ok()).unwrap_or(0),
        }
    }

    pub(super) fn since(self, before: Self) -> Self {
        Self {
            reverse_path: self.reverse_path.saturating_sub(before.reverse_path),
            multicast_v4: self.multicast_v4.saturating_sub(before.multicast_v4),
            multicast_v6: self.multicast_v6.saturating_sub(before.multicast_v6),
        }
    }

    pub(super) fn multicast_like(self, group: IpAddr) -> u64 {
        if group.is_ipv4() { self.multicast_v4 } else { self.multicast_v6 }
    }
}

/// The table has a line of names above each line of values.
fn column(table: &str, name: &str) -> Option<u64> {
    let rows = table.lines().zip(table.lines().skip(1));
    let mut cells = rows.flat_map(|(names, values)| names.split(' ').zip(values.split(' ')));
    cells.find(|(heading, _)| *heading == name)?.1.parse().ok()
}

/// 0 is off, 1 strict and 2 loose. The higher of the interface's and `all` counts.
pub(super) fn rp_filter(interface: &str) -> u8 {
    let read = |name: &str| {
        read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"))
            .ok()?
            .trim()
            .parse()
            .ok()
    };
    read("all").max(read(interface)).unwrap_or(0)
}
