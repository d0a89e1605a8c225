//! The bearer's interface is one of several, comes late, and is made again.

use std::time::{Duration, Instant};

use end_to_end::{Burst, Host, Site, have, in_own_network, json, nft_counter, shell, wait_until};

#[test]
fn bearer_keeps_to_its_interface_with_its_ttl_and_dscp_though_the_routes_lead_elsewhere() {
    if !have(&["nft"]) {
        return;
    }
    in_own_network(|| {
        let site = Site::with_radio();
        shell("ip route add 224.0.0.0/4 dev wan");
        site.ue.shell(
            "nft 'table inet test { counter right {}; counter wrong {}; }
                  table netdev wire { chain wan { type filter hook ingress device wan priority 0; }; }
                  add rule netdev wire wan ip daddr 239.0.0.0/8 counter
                  add chain inet test in { type filter hook prerouting priority 0; }
                  add rule inet test in iifname radio ip daddr 239.0.0.0/8 ip ttl 7 ip dscp 34 \
                      counter name right accept
                  add rule inet test in ip daddr 239.0.0.0/8 counter name wrong'",
        );
        let bmsc = Site::bmsc_with_bearer(json!({"ttl": 7, "dscp": 34}));
        let bob = site.listener(&bmsc, "bob", json!({}));
        let burst = Burst::begin(&bmsc);
        burst.until_played(&bob, "mbms");
        burst.end_whole(&[&bob]);
        assert!(site.ue.run(|| nft_counter("right")) >= 10);
        assert_eq!(site.ue.run(|| nft_counter("wrong")), 0);
        assert!(site.ue.shell("nft list chain netdev wire wan").contains("packets 0 "));
        assert!(!site.ue.shell("ip maddress show dev wan").contains("239."));
    });
}

/// A bridge that stays while the server's or the agent's link to it comes and goes.
fn cell() -> Host {
    let cell = Host::new(2);
    cell.shell("ip link add air up type bridge mcast_snooping 0");
    cell
}

/// Gives the caller's host an interface `radio` in the cell.
fn attach(cell: &Host, port: &str, address: &str) {
    cell.cable(("radio", address), (port, ""));
    cell.shell(&format!("ip link set {port} master air"));
}

#[test]
fn agent_joins_a_radio_that_appears_late_and_is_made_again() {
    in_own_network(|| {
        let (site, cell) = (Site::without_radio(), cell());
        attach(&cell, "server", "10.1.0.1/24");
        let bmsc = Site::bmsc_with_bearer(json!({}));
        let bob = site.listener(&bmsc, "bob", json!({}));
        let burst = Burst::begin(&bmsc);
        for _ in 0..2 {
            burst.until_played(&bob, "unicast");
            burst.until("status to say why", || {
                bob.status()["bearers"][0]["reason"].to_string().contains("no interface")
            });
            site.ue.run(|| attach(&cell, "ue", "10.1.0.2/24"));
            let back = Instant::now();
            wait_until("the join", || {
                site.ue.shell("ip maddress show dev radio").contains("239.1.0.1")
            });
            assert!(back.elapsed() < Duration::from_secs(2), "joined after {:?}", back.elapsed());
            burst.until_played(&bob, "mbms");
            site.ue.shell("ip link delete radio");
        }
        burst.until_played(&bob, "unicast");
        burst.end_whole(&[&bob]);
    });
}

#[test]
fn server_sends_on_an_interface_that_appears_late_and_is_made_again() {
    in_own_network(|| {
        let (site, cell) = (Site::without_radio(), cell());
        site.ue.run(|| attach(&cell, "ue", "10.1.0.2/24"));
        let bmsc = Site::bmsc_with_bearer(json!({"source_specific": true}));
        let bob = site.listener(&bmsc, "bob", json!({}));
        let burst = Burst::begin(&bmsc);
        // The second address must be announced, since the agent listens to one source only.
        for address in ["10.1.0.1/24", "10.1.0.3/24"] {
            burst.until_played(&bob, "unicast");
            attach(&cell, "server", address);
            burst.until_played(&bob, "mbms");
            shell("ip link delete radio");
        }
        burst.until_played(&bob, "unicast");
        burst.end_whole(&[&bob]);
    });
}

#[test]
fn packet_that_comes_twice_and_on_two_interfaces_is_played_once() {
    if !have(&["nft"]) {
        return;
    }
    in_own_network(|| {
        let (site, cell) = (Site::without_radio(), cell());
        attach(&cell, "server", "10.1.0.1/24");
        site.ue.run(|| {
            attach(&cell, "ue", "10.1.0.2/24");
            cell.cable(("second", "10.1.0.4/24"), ("second", ""));
        });
        cell.shell(
            "ip link set second master air
             nft 'table netdev twice { chain in { type filter hook ingress device server priority 0;
                      ip daddr 239.0.0.0/8 dup to ue; }; }'",
        );
        let bmsc = Site::bmsc_with_bearer(json!({}));
        let bob = site.listener(&bmsc, "bob", json!({}));
        // Her join makes the host take the packets in on the second interface too.
        let carol = site.listener(&bmsc, "carol", json!({"multicast": {"interface": "second"}}));
        let burst = Burst::begin(&bmsc);
        burst.until_played(&bob, "mbms");
        burst.until_played(&carol, "mbms");
        burst.end_whole(&[&bob, &carol]);
        let frames = bob.group()["frames"].take();
        assert!(frames["duplicate"].as_u64() >= frames["mbms"].as_u64(), "{frames}");
    });
}

#[test]
fn membership_that_a_snooping_bridge_forgets_is_made_afresh() {
    if !have(&["bridge"]) {
        return;
    }
    in_own_network(|| {
        let (site, cell) = (Site::without_radio(), cell());
        // Linux snoops only while it knows of a querier, so it is one itself, but asks just once.
        cell.shell(
            "ip link set air type bridge mcast_snooping 1 mcast_query_response_interval 10 \
                 mcast_startup_query_count 1 mcast_query_interval 100000 \
                 mcast_startup_query_interval 100000 mcast_membership_interval 200
             ip link set air type bridge mcast_querier 1",
        );
        attach(&cell, "server", "10.1.0.1/24");
        site.ue.run(|| attach(&cell, "ue", "10.1.0.2/24"));
        let bmsc = Site::bmsc_with_bearer(json!({}));
        let bob = site.listener(&bmsc, "bob", json!({}));
        let burst = Burst::begin(&bmsc);
        burst.until_played(&bob, "mbms");
        let knows = |group| cell.shell("bridge mdb show").contains(group);
        burst.until("the bridge to forget", || !knows("239.1.0.1"));
        cell.shell("ip link set air type bridge mcast_membership_interval 26000");
        burst.until("a fallback", || bob.group()["switches"].as_u64() >= Some(2));
        burst.until("a new join", || knows("239.1.0.1"));
        burst.until_played(&bob, "mbms");
        assert!(knows("239.1.0.2"));
        burst.end_whole(&[&bob]);
    });
}
