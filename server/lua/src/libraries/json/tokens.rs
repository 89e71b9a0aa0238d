//! The words of JSON, as `cjson` reads them.
//!
//! It takes more than the standard does: any byte but NUL in a string, and any number that C's
//! `strtod` takes, such as `+1`, `007`, `0x1f`, `1.` and `inf`. A NUL ends the text.

use crate::vm::Stack;

/// A string, a number, a boolean or a null has been pushed by the time its token is given.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Token {
    ObjectBegin,
    ObjectEnd,
    ArrayBegin,
    ArrayEnd,
    Colon,
    Comma,
    String,
    Number,
    Boolean,
    Null,
    End,
    Invalid,
    InvalidNumber,
    InvalidEscape,
    InvalidUnicode,
    UnfinishedString,
}

pub(super) struct Tokens<'s> {
    stack: &'s Stack<'s>,
    text: &'s [u8],
    /// Where the last token starts, or where it is wrong.
    pub start: usize,
    /// Where it ends.
    pub at: usize,
    allows_invalid_numbers: bool,
}

impl Token {
    /// What a message calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::ObjectBegin => "T_OBJ_BEGIN",
            Self::ObjectEnd => "T_OBJ_END",
            Self::ArrayBegin => "T_ARR_BEGIN",
            Self::ArrayEnd => "T_ARR_END",
            Self::Colon => "T_COLON",
            Self::Comma => "T_COMMA",
            Self::String => "T_STRING",
            Self::Number => "T_NUMBER",
            Self::Boolean => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Invalid => "invalid token",
            Self::InvalidNumber => "invalid number",
            Self::InvalidEscape => "invalid escape code",
            Self::InvalidUnicode => "invalid unicode escape code",
            Self::UnfinishedString => "unexpected end of string",
        }
    }
}

impl<'s> Tokens<'s> {
    pub fn new(stack: &'s Stack<'s>, text: &'s [u8], allows_invalid_numbers: bool) -> Self {
        Self { stack, text, start: 0, at: 0, allows_invalid_numbers }
    }

    #[inline]
    pub fn next(&mut self) -> Token {
        while let Some(b' ' | b'\t' | b'\n' | b'\r') = self.text.get(self.at) {
            self.at += 1;
        }
        self.start = self.at;
        let punctuation = match self.text.get(self.at) {
            None | Some(0) => return Token::End,
            Some(b'"') => return self.string(),
            Some(b'{') => Token::ObjectBegin,
            Some(b'}') => Token::ObjectEnd,
            Some(b'[') => Token::ArrayBegin,
            Some(b']') => Token::ArrayEnd,
            Some(b':') => Token::Colon,
            Some(b',') => Token::Comma,
            Some(_) => return self.word(),
        };
        self.at += 1;
        punctuation
    }

    fn word(&mut self) -> Token {
        let (stack, rest) = (self.stack, &self.text[self.at..]);
        let (len, token) = match rest {
            [b'-' | b'0'..=b'9', ..] if !self.allows_invalid_numbers && is_invalid_number(rest) => {
                return Token::InvalidNumber;
            }
            [b'-' | b'0'..=b'9', ..] => return self.number(),
            [b't', b'r', b'u', b'e', ..] => (4, Token::Boolean),
            [b'f', b'a', b'l', b's', b'e', ..] => (5, Token::Boolean),
            [b'n', b'u', b'l', b'l', ..] => (4, Token::Null),
            _ if self.allows_invalid_numbers && is_invalid_number(rest) => return self.number(),
            _ => return Token::Invalid,
        };
        if token == Token::Null {
            stack.push_null()
        } else {
            stack.push_boolean(rest[0] == b't')
        }
        self.at += len;
        token
    }

    fn number(&mut self) -> Token {
        let (stack, rest) = (self.stack, &self.text[self.at..]);
        let digits = &rest[..number_len(rest)];
        if digits.is_empty() {
            return Token::InvalidNumber;
        }
        self.at += digits.len();
        let number = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
        stack.push_number(number.unwrap_or_else(|| {
            // Rust does not read hexadecimal fractions, but Lua's `strtod` does.
            stack.push_bytes(digits);
            let number = stack.number(stack.top());
            stack.pop(1);
            number.unwrap_or(f64::NAN)
        }));
        Token::Number
    }

    fn string(&mut self) -> Token {
        let (stack, built) = (self.stack, self.stack.text_len());
        self.at += 1;
        loop {
            let rest = &self.text[self.at..];
            let len = rest.iter().position(|byte| matches!(byte, b'"' | b'\\' | 0));
            let (plain, rest) = rest.split_at(len.unwrap_or(rest.len()));
            self.at += plain.len();
            let escape = match rest {
                [b'"', ..] if stack.text_len() == built => break stack.push_bytes(plain),
                [b'"', ..] => {
                    stack.append(plain);
                    break stack.push_text(built);
                }
                [b'\\', ..] => unescape(rest),
                _ => Err(Token::UnfinishedString),
            };
            match escape {
                Ok((character, len)) => {
                    stack.append(plain);
                    stack.append(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at += len;
                }
                Err(problem) => {
                    self.start = self.at;
                    return problem;
                }
            }
        }
        self.at += 1;
        Token::String
    }
}

/// The character that the escape at the start of `text` stands for, and the escape's length.
fn unescape(text: &[u8]) -> Result<(char, usize), Token> {
    let character = match text.get(1) {
        Some(&same @ (b'"' | b'\\' | b'/')) => same.into(),
        Some(b'b') => '\x08',
        Some(b'f') => '\x0c',
        Some(b'n') => '\n',
        Some(b'r') => '\r',
        Some(b't') => '\t',
        Some(b'u') => {
            let units = text.as_chunks::<6>().0.iter().map_while(|escape| {
                let mut digits = escape.strip_prefix(b"\\u")?.iter();
                digits.try_fold(0, |unit, &digit| {
                    Some(unit << 4 | char::from(digit).to_digit(16)? as u16)
                })
            });
            let character = char::decode_utf16(units).next().and_then(Result::ok);
            return character
                .map(|found| (found, 6 * found.len_utf16()))
                .ok_or(Token::InvalidUnicode);
        }
        _ => return Err(Token::InvalidEscape),
    };
    Ok((character, 2))
}

fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

/// Whether `text` starts as a number that JSON forbids.
fn is_invalid_number(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
        rest => text[0] == b'+' || starts_with_word(rest, "inf") || starts_with_word(rest, "nan"),
    }
}

/// How much of `text` C's `strtod` would read.
fn number_len(text: &[u8]) -> usize {
    let sign = usize::from(matches!(text, [b'+' | b'-', ..]));
    let len = match &text[sign..] {
        [b'0', b'x' | b'X', rest @ ..] => match digits_len(rest, u8::is_ascii_hexdigit, b'p') {
            0 => 1,
            len => 2 + len,
        },
        rest @ [b'0'..=b'9' | b'.', ..] => digits_len(rest, u8::is_ascii_digit, b'e'),
        rest => {
            let word =
                ["infinity", "inf", "nan"].into_iter().find(|word| starts_with_word(rest, word));
            word.map_or(0, str::len)
        }
    };
    if len == 0 { 0 } else { sign + len }
}

/// The length of the digits, the fraction and the exponent at the start of `text`.
fn digits_len(text: &[u8], is_digit: impl Fn(&u8) -> bool, exponent_mark: u8) -> usize {
    let count = |from: usize| text[from..].iter().take_while(|byte| is_digit(byte)).count();
    let whole = count(0);
    let fraction = (text.get(whole) == Some(&b'.')).then(|| count(whole + 1));
    if whole + fraction.unwrap_or(0) == 0 {
        return 0;
    }
    let len = whole + fraction.map_or(0, |digits| 1 + digits);
    let Some((mark, rest)) = text[len..].split_first() else { return len };
    let sign = usize::from(matches!(rest, [b'+' | b'-', ..]));
    let exponent = || rest[sign..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    match (mark.to_ascii_lowercase() == exponent_mark).then(exponent) {
        Some(digits @ 1..) => len + 1 + sign + digits,
        _ => len,
    }
}
