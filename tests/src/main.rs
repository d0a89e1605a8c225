//! Acts as the program that `PROGRAM_UNDER_TEST` names, since cargo shows a package's tests only
//! that package's binaries.

use std::process::ExitCode;

fn main() -> ExitCode {
    match std::env::var("PROGRAM_UNDER_TEST").as_deref() {
        Ok("bmsc") => bmsc::cli::main(),
        Ok("ue-agent") => ue_agent::cli::main(),
        Ok("mbms-lab") => mbms_lab::main(),
        _ => {
            eprintln!("set PROGRAM_UNDER_TEST to bmsc, ue-agent or mbms-lab");
            ExitCode::FAILURE
        }
    }
}
