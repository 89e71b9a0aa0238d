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
    let string = |text: &[u8]| lua.create_string(text).map(Value::String);
    match (line[0], number) {
        (b'+', _) => wrapped("ok", string(text)?),
        (b'-', _) => wrapped("err", string(text)?),
        (b'(', _) => wrapped("big_number", string(text)?),
        (b':', _) => Ok(Value::Number(number as f64)),
        (b',', _) => {
            let double = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
            wrapped("double", Value::Number(double.unwrap_or(f64::NAN)))
        }
        (b'#', _) => Ok(Value::Boolean(text == b"t")),
        (b'_', _) => Ok(Value::Nil),
        (b'$' | b'*', -1) => Ok(Value::Boolean(false)),
        (b'$', len) => string(take_string(bytes, len as usize)),
        (b'=', len) => {
            let (format, text) = take_string(bytes, len as usize).split_at("txt:".len());
            let fields = [("format", string(&format[..3])?), ("string", string(text)?)];
            wrapped("verbatim_string", Value::Table(lua.create_table_from(fields)?))
        }
        (b'*', len) => {
            table_of(lua, len, |index| Ok((Value::Integer(index), from_reply(lua, bytes)?)))
        }
        (b'%', len) => wrapped(
            "map",
            table_of(lua, len, |_| Ok((from_reply(lua, bytes)?, from_reply(lua, bytes)?)))?,
        ),
        (b'~', len) => wrapped(
            "set",
            table_of(lua, len, |_| Ok((from_reply(lua, bytes)?, Value::Boolean(true))))?,
        ),
        (kind, _) => Err(mlua::Error::runtime(format!(
            "a reply has the unknown type {:?}",
            char::from(kind)
        ))),
    }
}

fn take_string<'a>(bytes: &mut &'a [u8], len: usize) -> &'a [u8] {
    &bytes.split_off(..len + 2).expect("the string is whole")[..len]
}

/// `entry` gets the numbers from 1 to `len`, and gives a key and its value.
fn table_of(
    lua: &Lua,
    len: i64,
    mut entry: impl FnMut(i64) -> mlua::Result<(Value, Value)>,
) -> mlua::Result<Value> {
    let table = lua.create_table()?;
    for index in 1..=len {
        let (key, value) = entry(index)?;
        table.raw_set(key, value)?;
    }
    Ok(Value::Table(table))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_type_of_resp3_becomes_the_value_that_redis_gives_a_script() {
        let lua = Lua::new();
        for (reply, check) in [
            (",1.5\r\n", "v.double == 1.5"),
            (",3\r\n", "v.double == 3"),
            (",-1\r\n", "v.double == -1"),
            (",-inf\r\n", "v.double == -1/0"),
            ("(-1\r\n", "v.big_number == '-1'"),
            ("#t\r\n", "v == true"),
            ("#f\r\n", "v == false"),
            ("_\r\n", "v == nil"),
            ("=6\r\ntxt:ab\r\n", "v.verbatim_string.format .. v.verbatim_string.string == 'txtab'"),
            ("~2\r\n$1\r\na\r\n$1\r\nb\r\n", "v.set.a == true and v.set.b == true and #v == 0"),
            ("%1\r\n$1\r\na\r\n*2\r\n,2\r\n:7\r\n", "v.map.a[1].double == 2 and v.map.a[2] == 7"),
        ] {
            let mut bytes = reply.as_bytes();
            lua.globals().set("v", from_reply(&lua, &mut bytes).unwrap()).unwrap();
            assert!(bytes.is_empty() && lua.load(check).eval::<bool>().unwrap(), "{reply:?}");
        }
    }
}
