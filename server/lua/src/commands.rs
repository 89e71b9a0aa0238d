//! What `redis.call` calls.

use locokv_resp::Arguments;

use crate::bounds::Bounds;

/// Runs the commands of one run of a script.
pub trait Commands {
    /// Runs a command, and writes its reply or its error to `output` in [`Bounds::protocol`].
    /// `output` is empty, and has at most a few KiB of room. The call may suspend its fiber.
    fn call(&mut self, arguments: Arguments<'_>, bounds: &Bounds, output: &mut Vec<u8>);

    /// Called once the last reply's bytes are no longer needed. It may be called again.
    fn release_reply(&mut self);

    /// How much the commands so far have added to the values, which counts against the script's
    /// memory. `None` if one was denied memory, which ends the run.
    fn added_bytes(&self) -> Option<usize>;

    /// For `redis.acl_check_cmd`: whether the client may run this, or `None` if it is no command.
    fn permits(&self, arguments: Arguments<'_>) -> Option<bool>;
}
