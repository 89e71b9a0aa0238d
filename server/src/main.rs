//! The `locokv-server` program.

#[global_allocator]
static ALLOCATOR: locokv_server::Allocator = locokv_server::Allocator;

fn main() -> std::process::ExitCode {
    locokv_server::main()
}
