//! `redis.call`: from Lua values to a command, and from its reply back to a Lua value.

use locokv_resp::{Arguments, OwnedArguments, Reply, format_double};
use mlua::{Lua, MultiValue, Value};

use crate::bounds::Bounds;
use crate::convert;

/// Runs the commands of one run of a script.
pub trait Commands {
    /// Runs a command, and writes its reply or its error to `output` in [`Bounds::protocol`].
    fn call(&mut self, arguments: Arguments<'_>, bounds: &Bounds, output: &mut Vec<u8>);

    /// Called once the last reply's bytes are no longer needed.
    fn release_reply(&mut self);

    /// How much the commands so far have added to the values, which counts against the script's
    /// memory. `None` if one was denied memory, which ends the run.
    fn added_bytes(&self) -> Option<usize>;
}

/// Gives the command's reply, in which an error is a table with the field `err`.
pub(crate) fn dispatch(
    lua: &Lua,
    values: MultiValue,
    bounds: &Bounds,
    commands: &mut dyn Commands,
) -> mlua::Result<Value> {
    let (mut arguments, mut output) = (OwnedArguments::default(), Vec::new());
    let mut error = values
        .is_empty()
        .then_some("ERR Please specify at least one argument for this redis lib call");
    for value in &values {
        match (value, convert::number(value)) {
            (Value::String(text), _) => arguments.push(&text.as_bytes()),
            (_, Some(number)) => arguments.push(format_double(number, 17).as_bytes()),
            _ => error = Some("ERR Lua redis lib command arguments must be strings or integers"),
        }
        bounds.check_with(arguments.bytes())?;
    }
    match error {
        Some(error) => Reply::new(&mut output, bounds.protocol()).error(error),
        None => commands.call(arguments.borrow(), bounds, &mut output),
    }
    let reply = bounds
        .check_with(commands.added_bytes().unwrap_or(usize::MAX))
        .and_then(|()| convert::from_reply(lua, &mut output.as_slice()));
    commands.release_reply();
    reply
}
