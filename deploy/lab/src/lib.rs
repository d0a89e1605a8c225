//! Demo and testbed for bmsc and ue-agent.
