//! The `player` command.

fn main() -> std::process::ExitCode {
    cool_jazz_examples::main()
}
