//! The end-to-end tests, one module for each behaviour. They are one binary, so that they link once.
#![allow(clippy::unwrap_used, reason = "this is test code, where a panic is the report")]

mod agent_groups;
mod bad_configuration;
mod bad_packets;
mod bearer_changes;
mod bearer_signalling;
mod buffering_and_revoke;
mod chat_call;
mod delivery_tables;
mod demo;
mod doctor;
mod egress_forms;
mod emergency;
mod interfaces;
mod lost_release;
mod management;
mod override_of_a_gateway;
mod prearranged_call;
mod priority;
mod refusals;
mod registration;
mod rejoining;
mod secure_mode;
mod session_timers;
mod shared_addresses;
mod sipp;
mod storage;
mod subcommands;
mod switching;
mod talk;
mod talker_faults;
mod tokens;
mod unicast_paths;
mod usage;
mod wireshark;
