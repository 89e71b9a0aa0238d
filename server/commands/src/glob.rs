//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`.

use crate::refusal::Refusal;

/// With the limit on keys, this bounds the time of one match.
const MAX_PATTERN_BYTES: usize = 1024;

pub(crate) fn checked(pattern: &[u8]) -> Result<&[u8], Refusal> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err(Refusal::other(format_args!(
            "the pattern is longer than {MAX_PATTERN_BYTES} bytes"
        )));
    }
    Ok(pattern)
}

/// Takes time in proportion to the product of the two lengths at most: on a mismatch only the last
/// star is given more, since an earlier one could match nothing that the last cannot.
pub(crate) fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut after_star: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            pattern = rest;
            after_star = Some((rest, text));
            continue;
        }
        let [byte, more @ ..] = text else { return pattern.is_empty() };
        (pattern, text) = match (match_one(pattern, *byte), after_star) {
            (Some(rest), _) => (rest, more),
            (None, Some((rest, [_, later @ ..]))) => *after_star.insert((rest, later)),
            (None, _) => return false,
        };
    }
}

/// The rest of `pattern`, if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (hit, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (hit, rest) = match_class(class, byte);
            (!hit, rest)
        }
        [b'[', class @ ..] => match_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    hit.then_some(rest)
}

fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut hit = false;
    loop {
        let (low, high, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => return (hit, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        hit |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, text) in [
            ("*", ""),
            ("h?llo", "hello"),
            ("h*l*o", "helllo"),
            ("[c-a]x", "bx"),
            ("[^a]", "b"),
            ("\\*", "*"),
            ("[ab", "a"),
        ] {
            assert!(matches(pattern.as_bytes(), text.as_bytes()), "{pattern} {text}");
        }
        for (pattern, text) in
            [("", "a"), ("?", ""), ("*a", "ab"), ("[^a]", "a"), ("\\*", "a"), ("[]", "a")]
        {
            assert!(!matches(pattern.as_bytes(), text.as_bytes()), "{pattern} {text}");
        }
        assert!(!matches(("a*".repeat(200) + "b").as_bytes(), &[b'a'; 2000]));
    }
}
