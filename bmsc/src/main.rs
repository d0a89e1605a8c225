//! The `bmsc` command.

fn main() -> std::process::ExitCode {
    bmsc::cli::main()
}
