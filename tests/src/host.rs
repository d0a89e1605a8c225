//! More hosts for a test that runs [`in_own_network`](crate::in_own_network), each a namespace.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use nix::sched::{CloneFlags, setns, unshare};
use serde_json::{Value, json};

use crate::{Agent, Bmsc, settings, shell};

const CURRENT: &str = "/proc/thread-self/ns/net";

/// It has `lo`, and a link `mgmt` by which the test reaches its agents' APIs whatever else is cut.
#[derive(Debug)]
pub struct Host {
    number: u8,
    namespace: File,
}

/// Takes the calling thread back to its namespace, even from a panic.
struct Return(File);

impl Drop for Return {
    fn drop(&mut self) {
        setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
    }
}

impl Host {
    /// Each host of a test needs its own `number`.
    pub fn new(number: u8) -> Self {
        let back = Return(File::open(CURRENT).unwrap());
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        let host = Self { number, namespace: File::open(CURRENT).unwrap() };
        // A new namespace inherits these from the machine.
        for name in ["all", "default"] {
            fs::write(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"), "0").unwrap();
        }
        drop(back);
        host.shell("ip link set lo up");
        let [near, far] = [1, 2].map(|end| format!("10.99.{number}.{end}/24"));
        host.cable((&format!("mgmt{number}"), &near), ("mgmt", &far));
        host
    }

    /// Sockets and programs that `work` makes stay on this host.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        let _back = Return(File::open(CURRENT).unwrap());
        setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
        work()
    }

    pub fn shell(&self, script: &str) -> String {
        self.run(|| shell(script))
    }

    /// What `ip` takes after `netns`.
    pub fn path(&self) -> String {
        // /proc is the machine's, where this process has another number than its own.
        let process = fs::read_link("/proc/self").unwrap();
        format!("/proc/{}/fd/{}", process.display(), self.namespace.as_raw_fd())
    }

    /// Joins the caller's host to this one. Each end is a name and an address, which may be empty.
    pub fn cable(&self, near: (&str, &str), far: (&str, &str)) {
        let bring_up = |(name, address): (&str, &str)| {
            let nodad = if address.contains(':') { "nodad" } else { "" };
            let add = format!("ip address add {address} dev {name} {nodad}");
            shell(&format!(
                "{}\nip link set {name} up",
                if address.is_empty() { "" } else { &add }
            ));
        };
        shell(&format!(
            "ip link add {} type veth peer name {} netns {}",
            near.0,
            far.0,
            self.path()
        ));
        bring_up(near);
        self.run(|| bring_up(far));
    }

    /// An agent on this host that is in its first group's call.
    pub fn agent(&self, bmsc: &Bmsc, user: &str, mut changes: Value) -> Agent {
        let listen = format!("10.99.{}.2:0", self.number);
        settings::merge(&mut changes, json!({"http": {"listen": listen}}));
        self.run(|| Agent::join(bmsc, user, changes))
    }
}

/// The packets that have met the nftables counter of this name, in the caller's table `inet test`.
pub fn nft_counter(name: &str) -> u64 {
    let listed = shell(&format!("nft list counter inet test {name}"));
    listed.split_whitespace().skip_while(|word| *word != "packets").nth(1).unwrap().parse().unwrap()
}
