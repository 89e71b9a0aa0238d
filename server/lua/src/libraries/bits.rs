//! The `bit` library: operations on numbers as signed 32-bit integers.

use mlua::{Lua, Table, Variadic};

type Unary = fn(i32) -> i32;
type Binary = fn(i32, i32) -> i32;

const UNARY: [(&str, Unary); 3] =
    [("tobit", |bits| bits), ("bnot", |bits| !bits), ("bswap", i32::swap_bytes)];
const FOLDING: [(&str, Binary); 3] = [
    ("band", |left, right| left & right),
    ("bor", |left, right| left | right),
    ("bxor", |left, right| left ^ right),
];
type Shift = fn(i32, u32) -> i32;
const SHIFTS: [(&str, Shift); 5] = [
    ("lshift", i32::wrapping_shl),
    ("rshift", |bits, by| (bits as u32).wrapping_shr(by) as i32),
    ("arshift", i32::wrapping_shr),
    ("rol", i32::rotate_left),
    ("ror", i32::rotate_right),
];

pub(crate) fn library(lua: &Lua) -> mlua::Result<Table> {
    let library = lua.create_table()?;
    for (name, apply) in UNARY {
        library.set(name, lua.create_function(move |_, number| Ok(apply(bits(number))))?)?;
    }
    for (name, apply) in FOLDING {
        let fold = move |_: &Lua, (first, rest): (f64, Variadic<f64>)| {
            Ok(rest.into_iter().map(bits).fold(bits(first), apply))
        };
        library.set(name, lua.create_function(fold)?)?;
    }
    for (name, apply) in SHIFTS {
        library.set(
            name,
            lua.create_function(move |_, (number, by)| Ok(apply(bits(number), bits(by) as u32)))?,
        )?;
    }
    library.set(
        "tohex",
        lua.create_function(|_, (number, digits): (f64, Option<f64>)| {
            Ok(hexadecimal(bits(number), digits.map_or(8, bits)))
        })?,
    )?;
    Ok(library)
}

fn bits(number: f64) -> i32 {
    number.round_ties_even() as i64 as i32
}

/// The last so many digits, in capitals if their number is negative.
fn hexadecimal(bits: i32, digits: i32) -> String {
    let text = if digits < 0 { format!("{bits:08X}") } else { format!("{bits:08x}") };
    text[8 - digits.unsigned_abs().min(8) as usize..].into()
}
