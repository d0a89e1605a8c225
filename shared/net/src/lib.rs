//! What bmsc and ue-agent need of the operating system: SIP, UDP, multicast, files and telemetry.
