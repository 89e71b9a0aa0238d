//! `cjson.decode`.

use super::settings::{MAX_DEPTH, ON, Setting, Settings};
use super::tokens::{Token, Tokens};
use crate::bounds::VALUE_STEPS;
use crate::vm::Stack;

struct Decoder<'s> {
    stack: &'s Stack<'s>,
    tokens: Tokens<'s>,
    max_depth: i32,
}

pub(super) fn decode(stack: &Stack<'_>) -> usize {
    if stack.top() != 1 {
        stack.fail_argument(1, "expected 1 argument");
    }
    let (text, settings) = (stack.expect_bytes(1), Settings::current(stack));
    if let [0, _, ..] | [_, 0, ..] = text {
        stack.fail("JSON parser does not support UTF-16 or UTF-32");
    }
    let mut decoder = Decoder {
        stack,
        tokens: Tokens::new(stack, text, settings.get(Setting::DecodeInvalid) == ON),
        max_depth: settings.get(Setting::DecodeDepth).min(MAX_DEPTH),
    };
    let first = decoder.tokens.next();
    decoder.value(first, 0);
    decoder.expect(Token::End, "the end");
    1
}

impl Decoder<'_> {
    /// Leaves the value that starts with `first` on top.
    fn value(&mut self, first: Token, depth: i32) {
        self.stack.spend(VALUE_STEPS);
        match first {
            Token::String | Token::Number | Token::Boolean | Token::Null => {}
            Token::ObjectBegin => self.object(depth + 1),
            Token::ArrayBegin => self.array(depth + 1),
            other => self.refuse("value", other),
        }
    }

    fn object(&mut self, depth: i32) {
        let table = self.push_table(depth);
        let mut next = Some(self.tokens.next()).filter(|&token| token != Token::ObjectEnd);
        while let Some(key) = next {
            if key != Token::String {
                self.refuse("object key string", key);
            }
            self.expect(Token::Colon, "colon");
            let first = self.tokens.next();
            self.value(first, depth);
            self.stack.raw_set(table);
            next = self.after_comma(Token::ObjectEnd, "comma or object end");
        }
    }

    fn array(&mut self, depth: i32) {
        let (table, mut len) = (self.push_table(depth), 0);
        let mut next = Some(self.tokens.next()).filter(|&token| token != Token::ArrayEnd);
        while let Some(first) = next {
            self.value(first, depth);
            len += 1;
            self.stack.set_element(table, len);
            next = self.after_comma(Token::ArrayEnd, "comma or array end");
        }
    }

    fn push_table(&self, depth: i32) -> usize {
        if depth > self.max_depth {
            let at = self.tokens.at;
            self.stack.fail(format_args!(
                "Found too many nested data structures ({depth}) at character {at}"
            ));
        }
        self.stack.push_table(0, 0)
    }

    /// The token after the next comma, or `None` at the `end`.
    fn after_comma(&mut self, end: Token, expected: &str) -> Option<Token> {
        match self.tokens.next() {
            Token::Comma => Some(self.tokens.next()),
            found if found == end => None,
            found => self.refuse(expected, found),
        }
    }

    fn expect(&mut self, token: Token, expected: &str) {
        let found = self.tokens.next();
        if found != token {
            self.refuse(expected, found);
        }
    }

    fn refuse(&self, expected: &str, found: Token) -> ! {
        let (found, at) = (found.name(), self.tokens.start + 1);
        self.stack.fail(format_args!("Expected {expected} but found {found} at character {at}"))
    }
}
