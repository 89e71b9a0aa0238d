//! Lua 5.1's patterns, matched by backtracking that looks at the clock as it goes.

use std::ops::Range;

use crate::bounds::STEPS_A_CHECK;
use crate::vm::Stack;

const MAX_CAPTURES: usize = 32;
const MAX_DEPTH: usize = 200;

/// Where a match ends, if there is one.
type Found = Option<usize>;

pub(super) struct Matcher<'a> {
    stack: &'a Stack<'a>,
    text: &'a [u8],
    /// Where each starts, and what it is.
    captures: [(usize, Capture); MAX_CAPTURES],
    capture_count: usize,
    depth: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Capture {
    Open,
    Position,
    Until(usize),
}

impl<'a> Matcher<'a> {
    pub fn new(stack: &'a Stack<'a>, text: &'a [u8]) -> Self {
        Self { stack, text, captures: [(0, Capture::Open); _], capture_count: 0, depth: 0 }
    }

    /// The first match that starts at `first` or, unless it `is_anchored`, later.
    pub fn search(
        &mut self,
        first: usize,
        pattern: &[u8],
        is_anchored: bool,
    ) -> Option<Range<usize>> {
        self.capture_count = 0;
        let last = if is_anchored { first.min(self.text.len()) } else { self.text.len() };
        let needed = first_byte(pattern);
        (first..last + 1).find_map(|start| {
            if needed.is_some() && needed != self.text.get(start).copied() {
                self.stack.spend(1);
                return None;
            }
            self.items(start, pattern).map(|end| start..end)
        })
    }

    /// Pushes the captures of the last match, or `whole` if it has none. Gives how many that is.
    pub fn push_captures(&self, whole: Option<Range<usize>>) -> usize {
        let count = self.capture_count.max(whole.is_some().into());
        (0..count).for_each(|index| self.push_capture(index, whole.clone().unwrap_or_default()));
        count
    }

    /// In a pattern with no captures, the first is the `whole` match.
    pub fn push_capture(&self, index: usize, whole: Range<usize>) {
        match self.captures[..self.capture_count].get(index) {
            Some(&(start, Capture::Until(end))) => self.stack.push_bytes(&self.text[start..end]),
            Some(&(start, Capture::Position)) => self.stack.push_number(start as f64 + 1.0),
            Some((_, Capture::Open)) => self.stack.fail("unfinished capture"),
            None if index == 0 => self.stack.push_bytes(&self.text[whole]),
            None => self.stack.fail("invalid capture index"),
        }
    }

    /// Matches the rest of a pattern from `at` on. If that fails, the captures are as they were.
    fn rest(&mut self, at: usize, pattern: &[u8]) -> Found {
        if self.depth == MAX_DEPTH {
            self.stack.fail("pattern too complex");
        }
        self.depth += 1;
        let found = self.items(at, pattern);
        self.depth -= 1;
        found
    }

    fn items(&mut self, mut at: usize, mut pattern: &[u8]) -> Found {
        loop {
            self.stack.spend(4);
            (at, pattern) = match pattern {
                [] => return Some(at),
                [b'$'] => return (at == self.text.len()).then_some(at),
                [b'(', b')', rest @ ..] => return self.open(at, Capture::Position, rest),
                [b'(', rest @ ..] => return self.open(at, Capture::Open, rest),
                [b')', rest @ ..] => return self.close(at, rest),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => self.stack.fail("unbalanced pattern"),
                [b'%', b'f', set @ ..] => (at, self.frontier(at, set)?),
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.same_again(at, *digit)?, rest),
                _ => match self.split_class(pattern) {
                    (class, [b'-', rest @ ..]) => return self.fewest(at, class, rest),
                    (class, [b'*', rest @ ..]) => return self.most(at, class, 0, usize::MAX, rest),
                    (class, [b'+', rest @ ..]) => return self.most(at, class, 1, usize::MAX, rest),
                    (class, [b'?', rest @ ..]) if !self.is_at(at, class) => (at, rest),
                    (class, [b'?', rest @ ..]) => return self.most(at, class, 0, 1, rest),
                    (class, rest) => (self.is_at(at, class).then_some(at + 1)?, rest),
                },
            };
        }
    }

    #[inline]
    fn is_at(&self, at: usize, class: &[u8]) -> bool {
        self.text.get(at).is_some_and(|&byte| is_in_class(class, byte))
    }

    fn fewest(&mut self, mut at: usize, class: &[u8], rest: &[u8]) -> Found {
        loop {
            self.stack.spend(class.len());
            let found = self.rest(at, rest);
            if found.is_some() || !self.is_at(at, class) {
                return found;
            }
            at += 1;
        }
    }

    fn most(&mut self, at: usize, class: &[u8], least: usize, most: usize, rest: &[u8]) -> Found {
        let text = &self.text[at..];
        let count = self.count_leading(&text[..text.len().min(most)], class);
        let needed = first_byte(rest);
        (at + least..at + count + 1).rev().find_map(|end| {
            let may_match = needed.is_none() || needed == self.text.get(end).copied();
            may_match.then(|| self.rest(end, rest))?
        })
    }

    fn count_leading(&self, text: &[u8], class: &[u8]) -> usize {
        if class == b"." {
            self.stack.spend(text.len());
            return text.len();
        }
        let mut count = 0;
        for chunk in text.chunks(STEPS_A_CHECK.div_ceil(class.len())) {
            let len = chunk.iter().take_while(|&&byte| is_in_class(class, byte)).count();
            self.stack.spend(len * class.len());
            count += len;
            if len < chunk.len() {
                break;
            }
        }
        count
    }

    fn open(&mut self, at: usize, capture: Capture, rest: &[u8]) -> Found {
        if self.capture_count == MAX_CAPTURES {
            self.stack.fail("too many captures");
        }
        self.captures[self.capture_count] = (at, capture);
        self.capture_count += 1;
        let found = self.rest(at, rest);
        self.capture_count -= usize::from(found.is_none());
        found
    }

    fn close(&mut self, at: usize, rest: &[u8]) -> Found {
        let captures = &self.captures[..self.capture_count];
        let innermost = captures.iter().rposition(|&(_, capture)| capture == Capture::Open);
        let innermost = innermost.unwrap_or_else(|| self.stack.fail("invalid pattern capture"));
        self.captures[innermost].1 = Capture::Until(at);
        let found = self.rest(at, rest);
        if found.is_none() {
            self.captures[innermost].1 = Capture::Open;
        }
        found
    }

    /// `%1` and the like.
    fn same_again(&self, at: usize, digit: u8) -> Found {
        match self.captures[..self.capture_count].get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(&(start, Capture::Until(end))) => {
                self.stack.spend((end - start) / 16);
                self.text[at..].starts_with(&self.text[start..end]).then_some(at + end - start)
            }
            Some((_, Capture::Position)) => None,
            _ => self.stack.fail("invalid capture index"),
        }
    }

    fn balanced(&self, at: usize, open: u8, close: u8) -> Found {
        let (inside, mut depth) = (self.text[at..].strip_prefix(&[open])?, 1);
        let len = inside.iter().position(|&byte| {
            depth += if byte == close { -1 } else { i64::from(byte == open) };
            depth == 0
        });
        self.stack.spend(len.unwrap_or(inside.len()));
        len.map(|len| at + len + 2)
    }

    /// Gives what follows the set at the start of `pattern`, if the text enters that set at `at`.
    fn frontier<'p>(&self, at: usize, pattern: &'p [u8]) -> Option<&'p [u8]> {
        if pattern.first() != Some(&b'[') {
            self.stack.fail("missing '[' after '%f' in pattern");
        }
        let (set, rest) = self.split_class(pattern);
        let is_in = |place: usize| is_in_class(set, self.text.get(place).copied().unwrap_or(0));
        (!is_in(at.wrapping_sub(1)) && is_in(at)).then_some(rest)
    }

    /// The first class of a pattern that is not empty, and what follows it.
    #[inline]
    fn split_class<'p>(&self, pattern: &'p [u8]) -> (&'p [u8], &'p [u8]) {
        pattern.split_at(match pattern {
            [b'%'] => self.stack.fail("malformed pattern (ends with '%')"),
            [b'%', ..] => 2,
            [b'[', ..] => self.set_len(pattern),
            _ => 1,
        })
    }

    fn set_len(&self, pattern: &[u8]) -> usize {
        // The first member may be a bracket.
        let mut at = 1 + usize::from(pattern.get(1) == Some(&b'^'));
        while let Some(&member) = pattern.get(at) {
            at += 1 + usize::from(member == b'%');
            if pattern.get(at) == Some(&b']') {
                self.stack.spend(at);
                return at + 1;
            }
        }
        self.stack.fail("malformed pattern (missing ']')")
    }
}

/// The byte that every match of a pattern starts with, if that is plain to see.
#[inline]
fn first_byte(pattern: &[u8]) -> Option<u8> {
    match pattern {
        [] | [b'(' | b')' | b'%' | b'[' | b'.' | b'$', ..] | [_, b'*' | b'?' | b'-', ..] => None,
        [byte, ..] => Some(*byte),
    }
}

#[inline]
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
