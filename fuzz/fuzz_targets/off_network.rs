#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mcptt_fuzz::off_network::run(input));
