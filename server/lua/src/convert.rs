//! Replies as Lua values, and Lua values as replies, by Redis's rules.

use locokv_resp::{Protocol, Reply, excerpt, parse_integer};
use mlua::{Lua, Table, Value};

use crate::bounds::Bounds;

const MAX_DEPTH: usize = 200;

/// Takes one of our own replies off the front of `bytes`.
pub(crate) fn from_reply(lua: &Lua, bytes: &mut &[u8]) -> mlua::Result<Value> {
    let end = bytes.iter().position(|&byte| byte == b'\r').expect("a reply starts with a line");
    let line = bytes.split_off(..end + 2).expect("the line is there");
    let (text, number) = (&line[1..end], parse_integer(&line[1..end]).unwrap_or(0));
    let wrapped =
        |field: &str, value: Value| lua.create_table_from([(field, value)]).map(Value::Table);
    match (line[0], number) {
        (b'+', _) => wrapped("ok", Value::String(lua.create_string(text)?)),
        (b'-', _) => wrapped("err", Value::String(lua.create_string(text)?)),
        (b':', _) => Ok(Value::Number(number as f64)),
        (b'_', _) => Ok(Value::Nil),
        (_, -1) => Ok(Value::Boolean(false)),
        (b'$', len) => lua
            .create_string(
                &bytes.split_off(..len as usize + 2).expect("it is whole")[..len as usize],
            )
            .map(Value::String),
        (kind, len) => {
            let table = lua.create_table()?;
            for index in 1..=len {
                let key =
                    if kind == b'%' { from_reply(lua, bytes)? } else { Value::Integer(index) };
                table.raw_set(key, from_reply(lua, bytes)?)?;
            }
            if kind == b'%' { wrapped("map", Value::Table(table)) } else { Ok(Value::Table(table)) }
        }
    }
}

/// A table can hold another many times over, so the reply is under the script's bounds too.
pub(crate) fn to_reply(value: &Value, reply: &mut Reply<'_>, bounds: &Bounds) -> mlua::Result<()> {
    Writer { start: reply.output.len(), reply, bounds }.write(value, 0)
}

struct Writer<'r, 'o> {
    reply: &'r mut Reply<'o>,
    bounds: &'r Bounds,
    start: usize,
}

impl Writer<'_, '_> {
    fn write(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        self.bounds.check_with(self.reply.output.len() - self.start)?;
        match value {
            Value::String(text) => self.reply.bulk(text.as_bytes()),
            Value::Integer(number) => self.reply.integer(*number),
            // As C converts it on x86-64.
            Value::Number(number) => self.reply.integer(if number.abs() < i64::MAX as f64 {
                *number as i64
            } else {
                i64::MIN
            }),
            Value::Boolean(truth) if self.bounds.protocol() == Protocol::Resp3 => {
                self.reply.boolean(*truth)
            }
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table(_) if depth > MAX_DEPTH => self.reply.error("ERR reached lua stack limit"),
            Value::Table(table) => return self.write_table(table, depth + 1),
            _ => self.reply.null(),
        }
        Ok(())
    }

    fn write_table(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        let field = |name: &str| table.raw_get::<Value>(name);
        let line = |text: mlua::LuaString| {
            excerpt(&text.as_bytes(), usize::MAX).replace(['\r', '\n'], " ")
        };
        if let Value::String(text) = field("err")? {
            self.reply.error(line(text));
        } else if let Value::String(text) = field("ok")? {
            self.reply.status(&line(text));
        } else if let Some(number) = number(&field("double")?) {
            self.reply.double(&locokv_resp::format_double(number, 17));
        } else if let Value::String(text) = field("big_number")? {
            self.reply.big_number(&line(text));
        } else if let Value::Table(verbatim) = field("verbatim_string")?
            && let (Value::String(format), Value::String(text)) =
                (verbatim.raw_get("format")?, verbatim.raw_get("string")?)
        {
            let format =
                std::array::from_fn(|place| format.as_bytes().get(place).copied().unwrap_or(b' '));
            self.reply.verbatim(format, &text.as_bytes());
        } else if let Value::Table(map) = field("map")? {
            self.reply.map(map.pairs::<Value, Value>().count());
            map.for_each(|key, value| {
                self.write(&key, depth).and_then(|()| self.write(&value, depth))
            })?;
        } else if let Value::Table(set) = field("set")? {
            self.reply.set(set.pairs::<Value, Value>().count());
            set.for_each(|key, _: Value| self.write(&key, depth))?;
        } else {
            self.reply.array(table.sequence_values::<Value>().count());
            table.sequence_values().try_for_each(|value| self.write(&value?, depth))?;
        }
        Ok(())
    }
}

pub(crate) fn number(value: &Value) -> Option<f64> {
    value.as_number().or(value.as_integer().map(|number| number as f64))
}
