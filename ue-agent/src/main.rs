//! The `ue-agent` program.

fn main() -> std::process::ExitCode {
    ue_agent::cli::main()
}
