//! Runs each target's seeds, and writes them into `DIR/TARGET/`. `DIR` defaults to `fuzz/corpus`.

use std::path::PathBuf;
use std::{env, fs, io};

use mcptt_fuzz::{body, call, off_network, settings, sip, srtp, wav};

fn main() -> io::Result<()> {
    let default = concat!(env!("CARGO_MANIFEST_DIR"), "/corpus");
    let corpus = PathBuf::from(env::args_os().nth(1).unwrap_or(default.into()));
    for (target, run, seeds) in [
        ("body", body::run as fn(&[u8]), body::seeds()),
        ("call", call::run, call::seeds()),
        ("off_network", off_network::run, off_network::seeds()),
        ("settings", settings::run, settings::seeds()),
        ("sip", sip::run, sip::seeds()),
        ("srtp", srtp::run, srtp::seeds()),
        ("wav", wav::run, wav::seeds()),
    ] {
        fs::create_dir_all(corpus.join(target))?;
        for (number, seed) in seeds.iter().enumerate() {
            run(seed);
            fs::write(corpus.join(target).join(format!("seed-{number}")), seed)?;
        }
        println!("{target}: {} seeds", seeds.len());
    }
    Ok(())
}
