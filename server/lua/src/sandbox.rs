//! Builds the sandbox, and gives it the functions that are written in Rust.

use std::rc::Rc;

use locokv_resp::{Protocol, excerpt};
use mlua::{Function, Lua, LuaString, MultiValue, Table, Value, Variadic};

use crate::bounds::{Bounds, Raised};
use crate::libraries::{bits, json, patterns};
use crate::script::{SOURCE_NAME, digest};

/// Gives the function that runs a script.
pub(crate) fn load(lua: &Lua, bounds: &Rc<Bounds>) -> mlua::Result<Function> {
    lua.load(include_str!("sandbox.lua")).set_name("=sandbox").call(host(lua, bounds)?)
}

/// The table that `sandbox.lua` calls `host`.
fn host(lua: &Lua, bounds: &Rc<Bounds>) -> mlua::Result<Table> {
    let host = lua.create_table()?;
    let [for_caught, for_locate, for_setresp] = [(); 3].map(|()| bounds.clone());
    let caught = move |lua: &Lua, error| {
        let error = for_caught.examine(lua, error)?;
        let message = error
            .as_table()
            .and_then(|table| table.raw_get::<Value>("err").ok())
            .filter(Value::is_string);
        Ok(message.unwrap_or(error))
    };
    // It runs where the error was raised, so the script's line is still on the stack.
    let locate = move |lua: &Lua, error| {
        let Ok(error) = for_locate.examine(lua, error) else { return Ok(Value::Nil) };
        let located = lua.create_table()?;
        match &error {
            Value::Table(table) => located.raw_set("err", table.raw_get::<Value>("err")?)?,
            Value::String(text) => {
                located.raw_set("err", lua.create_string([b"ERR ", &*text.as_bytes()].concat())?)?
            }
            Value::Nil | Value::Boolean(_) | Value::Integer(_) | Value::Number(_) => {
                located.raw_set("err", format!("ERR {}", error.to_string()?))?
            }
            other => located.raw_set("err", format!("ERR {}", other.type_name()))?,
        }
        let line_at = |level| {
            lua.inspect_stack(level, |frame| {
                frame
                    .current_line()
                    .filter(|_| frame.source().source.as_deref() == Some(SOURCE_NAME))
            })
        };
        located.raw_set("line", (0..32).map_while(line_at).flatten().next())?;
        Ok(Value::Table(located))
    };
    let setresp = move |_: &Lua, version: u8| {
        let protocol = [Protocol::Resp2, Protocol::Resp3]
            .into_iter()
            .find(|&protocol| protocol as u8 == version);
        for_setresp.set_protocol(
            protocol.ok_or_else(|| mlua::Error::runtime("RESP version must be 2 or 3."))?,
        );
        Ok(())
    };
    let log = |_: &Lua, (level, words): (u8, Variadic<LuaString>)| {
        let line = words
            .iter()
            .take(32)
            .map(|word| excerpt(&word.as_bytes(), 1024).into_owned())
            .collect::<Vec<_>>()
            .join(" ");
        match level {
            0 | 1 => tracing::debug!("a script says {line:?}"),
            2 | 3 => tracing::info!("a script says {line:?}"),
            _ => return Err(mlua::Error::runtime("Invalid debug level.")),
        }
        Ok(())
    };
    // A tail call of a function in Lua would take the script's line off the stack.
    let raising = |lua: &Lua, (call, call_with_list): (Function, Function)| {
        lua.create_function(move |lua, arguments: MultiValue| {
            // A C function's stack has 8,000 places, and passing the arguments on takes two for each.
            let reply: Value = match arguments.len() {
                ..1000 => call.call(arguments)?,
                count => call_with_list.call((lua.create_sequence_from(arguments)?, count))?,
            };
            let error = reply.as_table().and_then(|table| table.raw_get::<LuaString>("err").ok());
            error.map_or(Ok(reply), |text| {
                Err(mlua::Error::external(Raised(text.to_string_lossy())))
            })
        })
    };
    host.set("raising", lua.create_function(raising)?)?;
    host.set("caught", lua.create_function(caught)?)?;
    host.set("locate", lua.create_function(locate)?)?;
    host.set("setresp", lua.create_function(setresp)?)?;
    host.set("log", lua.create_function(log)?)?;
    host.set(
        "sha1hex",
        lua.create_function(|lua, text: LuaString| lua.create_string(digest(&text.as_bytes())))?,
    )?;
    host.set("search", patterns::search(lua, bounds.clone())?)?;
    host.set("cjson", json::library(lua, bounds.clone())?)?;
    host.set("bit", bits::library(lua)?)?;
    Ok(host)
}
