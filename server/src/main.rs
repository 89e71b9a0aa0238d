//! The `locokv-server` program.

/// A commit makes a few small allocations.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    locokv_server::main()
}
