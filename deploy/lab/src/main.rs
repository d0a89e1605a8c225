//! The `mbms-lab` program.

fn main() -> std::process::ExitCode {
    mbms_lab::main()
}
