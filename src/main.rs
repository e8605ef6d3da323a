fn main() -> std::process::ExitCode {
    policy_keys::run()
}
