//! Lua 5.1's patterns, matched by backtracking that looks at the clock as it goes.

use std::rc::Rc;

use mlua::{Function, Lua, LuaString, MultiValue, Value};

use crate::bounds::Bounds;

const MAX_CAPTURES: usize = 32;
const MAX_DEPTH: usize = 200;
const STEPS_A_CHECK: usize = 1 << 16;

type Found = mlua::Result<Option<usize>>;

struct Matcher<'a> {
    text: &'a [u8],
    captures: Vec<(usize, Capture)>,
    depth: usize,
    steps: usize,
    bounds: &'a Bounds,
}

#[derive(Clone, Copy, PartialEq)]
enum Capture {
    Open,
    Position,
    Until(usize),
}

/// `string.find`, with a last argument of `plain`, `anchors` or `unanchored`.
pub(crate) fn search(lua: &Lua, bounds: Rc<Bounds>) -> mlua::Result<Function> {
    lua.create_function(
        move |lua, (text, pattern, start, mode): (LuaString, LuaString, f64, LuaString)| {
            let (text, pattern, start) = (&*text.as_bytes(), &*pattern.as_bytes(), start as i64);
            let first =
                (if start < 0 { start.saturating_add(text.len() as i64) } else { start - 1 })
                    .clamp(0, text.len() as i64) as usize;
            let anchored = pattern.strip_prefix(b"^").filter(|_| mode == "anchors");
            let (mut matcher, is_plain) = (
                Matcher { text, captures: Vec::new(), depth: 0, steps: 0, bounds: &bounds },
                mode == "plain",
            );
            for start in first..=anchored.map_or(text.len(), |_| first) {
                let end = match is_plain {
                    true => matcher.literal(start, pattern)?,
                    false => matcher.rest(start, anchored.unwrap_or(pattern))?,
                };
                let Some(end) = end else { continue };
                let capture = |&(start, capture): &(usize, Capture)| match capture {
                    Capture::Open => Err(mlua::Error::runtime("unfinished capture")),
                    Capture::Position => Ok(Value::Integer(start as i64 + 1)),
                    Capture::Until(end) => lua.create_string(&text[start..end]).map(Value::String),
                };
                return [start + 1, end]
                    .map(|place| Ok(Value::Integer(place as i64)))
                    .into_iter()
                    .chain(matcher.captures.iter().map(capture))
                    .collect();
            }
            Ok(MultiValue::from_iter([Value::Nil]))
        },
    )
}

impl Matcher<'_> {
    fn spend(&mut self, steps: usize) -> mlua::Result<()> {
        self.steps += steps;
        if self.steps >= STEPS_A_CHECK {
            self.steps = 0;
            self.bounds.check()?;
        }
        Ok(())
    }

    fn literal(&mut self, at: usize, bytes: &[u8]) -> Found {
        self.spend(1 + bytes.len() / 16)?;
        Ok(self.text[at..].starts_with(bytes).then_some(at + bytes.len()))
    }

    /// Where a match of `pattern` that starts at `at` ends. If there is none, the captures are as they were.
    fn rest(&mut self, at: usize, pattern: &[u8]) -> Found {
        self.depth += 1;
        let found = if self.depth > MAX_DEPTH {
            Err(mlua::Error::runtime("pattern too complex"))
        } else {
            self.items(at, pattern)
        };
        self.depth -= 1;
        found
    }

    fn items(&mut self, mut at: usize, mut pattern: &[u8]) -> Found {
        loop {
            self.spend(1)?;
            let (end, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(at, Capture::Position, rest),
                [b'(', rest @ ..] => return self.open(at, Capture::Open, rest),
                [b')', rest @ ..] => return self.close(at, rest),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(mlua::Error::runtime("unbalanced pattern")),
                [b'%', b'f', set @ ..] => {
                    if set.first() != Some(&b'[') {
                        return Err(mlua::Error::runtime("missing '[' after '%f' in pattern"));
                    }
                    let (set, rest) = split_class(set)?;
                    self.spend(set.len())?;
                    let is_in = |place: Option<usize>| {
                        is_in_class(
                            set,
                            place.and_then(|place| self.text.get(place)).copied().unwrap_or(0),
                        )
                    };
                    ((!is_in(at.checked_sub(1)) && is_in(Some(at))).then_some(at), rest)
                }
                [b'%', digit @ b'0'..=b'9', rest @ ..] => {
                    match self.captures.get(usize::from(digit.wrapping_sub(b'1'))) {
                        Some(&(start, Capture::Until(end))) => {
                            (self.literal(at, &self.text[start..end])?, rest)
                        }
                        _ => return Err(mlua::Error::runtime("invalid capture index")),
                    }
                }
                _ => match split_class(pattern)? {
                    (class, [quantifier @ (b'*' | b'+' | b'?' | b'-'), rest @ ..]) => {
                        return self.repeated(at, class, *quantifier, rest);
                    }
                    (class, rest) => (self.is_at(at, class)?.then_some(at + 1), rest),
                },
            };
            let Some(end) = end else { return Ok(None) };
            (at, pattern) = (end, rest);
        }
    }

    fn is_at(&mut self, at: usize, class: &[u8]) -> mlua::Result<bool> {
        self.spend(class.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| is_in_class(class, byte)))
    }

    fn repeated(&mut self, at: usize, class: &[u8], quantifier: u8, rest: &[u8]) -> Found {
        let mut end = at;
        if quantifier == b'-' {
            loop {
                let found = self.rest(end, rest)?;
                if found.is_some() || !self.is_at(end, class)? {
                    return Ok(found);
                }
                end += 1;
            }
        }
        while (quantifier != b'?' || end == at) && self.is_at(end, class)? {
            end += 1;
        }
        (at + usize::from(quantifier == b'+')..=end)
            .rev()
            .find_map(|end| self.rest(end, rest).transpose())
            .transpose()
    }

    fn open(&mut self, at: usize, capture: Capture, rest: &[u8]) -> Found {
        if self.captures.len() == MAX_CAPTURES {
            return Err(mlua::Error::runtime("too many captures"));
        }
        self.captures.push((at, capture));
        let found = self.rest(at, rest)?;
        self.captures.pop_if(|_| found.is_none());
        Ok(found)
    }

    fn close(&mut self, at: usize, rest: &[u8]) -> Found {
        let innermost = self.captures.iter().rposition(|&(_, capture)| capture == Capture::Open);
        let innermost = innermost.ok_or_else(|| mlua::Error::runtime("invalid pattern capture"))?;
        self.captures[innermost].1 = Capture::Until(at);
        let found = self.rest(at, rest)?;
        if found.is_none() {
            self.captures[innermost].1 = Capture::Open;
        }
        Ok(found)
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Found {
        let Some(inside) = self.text[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut depth = 1;
        let len = inside.iter().position(|&byte| {
            depth += if byte == close { -1 } else { i64::from(byte == open) };
            depth == 0
        });
        self.spend(len.unwrap_or(inside.len()))?;
        Ok(len.map(|len| at + len + 2))
    }
}

/// The first class of a pattern that is not empty, and what follows it.
fn split_class(pattern: &[u8]) -> mlua::Result<(&[u8], &[u8])> {
    let len = match pattern {
        [b'%'] => return Err(mlua::Error::runtime("malformed pattern (ends with '%')")),
        [b'%', ..] => 2,
        [b'[', ..] => {
            // The first member may be a bracket.
            let mut at = 1 + usize::from(pattern.get(1) == Some(&b'^'));
            loop {
                let member = pattern
                    .get(at)
                    .ok_or_else(|| mlua::Error::runtime("malformed pattern (missing ']')"))?;
                at += 1 + usize::from(*member == b'%');
                if pattern.get(at) == Some(&b']') {
                    break at + 1;
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(len))
}

fn is_in_class(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => is_of_kind(*letter, byte),
        [b'[', b'^', members @ .., _] => !is_in_set(members, byte),
        [b'[', members @ .., _] => is_in_set(members, byte),
        _ => class[0] == byte,
    }
}

fn is_in_set(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (is_member, rest) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_of_kind(*letter, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if is_member {
            return true;
        }
        members = rest;
    }
}

fn is_of_kind(letter: u8, byte: u8) -> bool {
    let is_of_kind = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == 0x0b,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    is_of_kind == letter.is_ascii_lowercase()
}
