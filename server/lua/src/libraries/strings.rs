//! The `string` library's functions that can take long: those with patterns, and `rep`.

use std::ops::Range;

use super::define;
use super::patterns::Matcher;
use crate::c_rules::until_nul;
use crate::vm::{Kind, Stack};

/// The place of `gsub`'s third argument.
const REPLACEMENT: usize = 3;

pub(super) fn open(stack: &Stack<'_>, library: usize) {
    define::functions(
        stack,
        library,
        &[("find", find), ("gmatch", gmatch), ("gsub", gsub), ("match", match_once), ("rep", rep)],
    );
    define::numeric(stack, library, &["char", "format"]);
    stack.push_field(library, "gmatch");
    stack.set_field(library, "gfind");
}

/// Where in `text` a search starts, by the third argument.
fn first_index(stack: &Stack<'_>, text: &[u8]) -> usize {
    let (place, len) = (stack.optional_long(3).unwrap_or(1), text.len() as i64);
    (if place < 0 { place + len } else { place - 1 }).clamp(0, len) as usize
}

/// Gives a pattern without its anchor, and whether it had one.
fn split_anchor(pattern: &[u8]) -> (&[u8], bool) {
    let pattern = until_nul(pattern);
    pattern.strip_prefix(b"^").map_or((pattern, false), |rest| (rest, true))
}

fn give_nil(stack: &Stack<'_>) -> usize {
    stack.push_nil();
    1
}

fn find(stack: &Stack<'_>) -> usize {
    let (text, pattern) = (stack.expect_bytes(1), stack.expect_bytes(2));
    let first = first_index(stack, text);
    let is_special = |byte: &u8| {
        matches!(byte, b'^' | b'$' | b'*' | b'+' | b'?' | b'.' | b'(' | b'[' | b'%' | b'-')
    };
    let push_ends = |found: Range<usize>| {
        stack.push_number(found.start as f64 + 1.0);
        stack.push_number(found.end as f64);
        2
    };
    let results = if stack.is_true(4) || !until_nul(pattern).iter().any(is_special) {
        let offset = find_plain(&text[first..], pattern);
        offset.map(|offset| push_ends(first + offset..first + offset + pattern.len()))
    } else {
        let (mut matcher, (pattern, is_anchored)) =
            (Matcher::new(stack, text), split_anchor(pattern));
        let found = matcher.search(first, pattern, is_anchored);
        found.map(|found| push_ends(found) + matcher.push_captures(None))
    };
    results.unwrap_or_else(|| give_nil(stack))
}

/// It takes linear time, where Lua's own can take quadratic.
fn find_plain(text: &[u8], needle: &[u8]) -> Option<usize> {
    match needle {
        [byte] => memchr::memchr(*byte, text),
        _ => memchr::memmem::find(text, needle),
    }
}

fn match_once(stack: &Stack<'_>) -> usize {
    let (text, (pattern, is_anchored)) =
        (stack.expect_bytes(1), split_anchor(stack.expect_bytes(2)));
    let mut matcher = Matcher::new(stack, text);
    match matcher.search(first_index(stack, text), pattern, is_anchored) {
        None => give_nil(stack),
        found => matcher.push_captures(found),
    }
}

fn gmatch(stack: &Stack<'_>) -> usize {
    for place in [1, 2] {
        stack.expect_bytes(place);
    }
    stack.push_copy(1);
    stack.push_copy(2);
    stack.push_number(0.0);
    stack.push_closure(next_match, 3);
    1
}

/// Its upvalues are the text, the pattern, and where to go on.
fn next_match(stack: &Stack<'_>) -> usize {
    let [text, pattern] = [1, 2].map(|upvalue| stack.expect_bytes(stack.push_upvalue(upvalue)));
    let first = stack.expect_number(stack.push_upvalue(3)) as usize;
    let mut matcher = Matcher::new(stack, text);
    let Some(found) = matcher.search(first, until_nul(pattern), false) else { return 0 };
    stack.push_number((found.end + usize::from(found.is_empty())) as f64);
    stack.set_upvalue(3);
    matcher.push_captures(Some(found))
}

fn gsub(stack: &Stack<'_>) -> usize {
    let (text, (pattern, is_anchored)) =
        (stack.expect_bytes(1), split_anchor(stack.expect_bytes(2)));
    let most = stack.optional_int(4).map_or(i64::MAX, i64::from);
    let template = stack.bytes(REPLACEMENT);
    if template.is_none() && !matches!(stack.kind(REPLACEMENT), Kind::Function | Kind::Table) {
        stack.fail_argument(REPLACEMENT, "string/function/table expected");
    }
    let (mut matcher, start) = (Matcher::new(stack, text), stack.text_len());
    let (mut copied, mut first, mut count) = (0, 0, 0);
    while count < if is_anchored { most.min(1) } else { most }
        && let Some(found) = matcher.search(first, pattern, is_anchored)
    {
        stack.append(&text[copied..found.start]);
        (copied, first, count) = (found.end, found.end + usize::from(found.is_empty()), count + 1);
        match template {
            Some(template) => append_template(stack, &matcher, template, text, found),
            None => append_computed(stack, &matcher, text, found),
        }
    }
    stack.append(&text[copied..]);
    stack.push_text(start);
    stack.push_number(count as f64);
    2
}

fn append_template(
    stack: &Stack<'_>,
    matcher: &Matcher<'_>,
    mut template: &[u8],
    text: &[u8],
    found: Range<usize>,
) {
    while let Some(at) = template.iter().position(|&byte| byte == b'%') {
        stack.append(&template[..at]);
        // After a `%` at the very end, Lua reads the NUL that ends its strings.
        match template.get(at + 1).copied().unwrap_or(0) {
            b'0' => stack.append(&text[found.clone()]),
            digit @ b'1'..=b'9' => {
                matcher.push_capture(usize::from(digit - b'1'), found.clone());
                stack.with_bytes(stack.top(), |capture| stack.append(capture));
                stack.pop(1);
            }
            other => stack.append(&[other]),
        }
        template = template.get(at + 2..).unwrap_or_default();
    }
    stack.append(template);
}

/// Appends what a function or a table gives for a match.
fn append_computed(stack: &Stack<'_>, matcher: &Matcher<'_>, text: &[u8], found: Range<usize>) {
    if stack.kind(REPLACEMENT) == Kind::Function {
        stack.push_copy(REPLACEMENT);
        stack.call(matcher.push_captures(Some(found.clone())));
    } else {
        matcher.push_capture(0, found.clone());
        stack.get(REPLACEMENT);
    }
    let value = stack.top();
    if !stack.is_true(value) {
        stack.append(&text[found]);
    } else if stack.with_bytes(value, |replacement| stack.append(replacement)).is_none() {
        stack.fail(format_args!("invalid replacement value (a {})", stack.kind(value).name()));
    }
    stack.pop(1);
}

/// Lua's own would repeat an empty string for as long as it is told, with nothing to run out of.
fn rep(stack: &Stack<'_>) -> usize {
    let (piece, count) = (stack.expect_bytes(1), stack.expect_int(2).max(0) as usize);
    let (start, len) = (stack.text_len(), piece.len().saturating_mul(count));
    stack.stop_unless(stack.host().bounds.has_room_for(start.saturating_add(len)));
    stack.append_with(|text| {
        text.reserve(len);
        text.extend_from_slice(&piece[..piece.len().min(len)]);
        while let done = text.len() - start
            && done < len
        {
            text.extend_from_within(start..start + done.min(len - done));
        }
    });
    stack.push_text(start);
    1
}
