//! The `redis` library.

use locokv_resp::{Arguments, Protocol, excerpt};

use super::define;
use crate::bounds::Bound;
use crate::c_rules::write_number;
use crate::commands::Commands;
use crate::convert::{push_error, push_reply};
use crate::script::digest;
use crate::vm::{Kind, Stack};

const REPL_ALL: i32 = 3;
const CONSTANTS: [(&str, i32); 10] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", REPL_ALL),
    ("REDIS_VERSION_NUM", 0x07_00_00),
];
const MAX_LOGGED_WORDS: usize = 32;
const MAX_LOGGED_WORD_BYTES: usize = 1024;

pub(super) fn open(stack: &Stack<'_>, library: usize) {
    define::functions(
        stack,
        library,
        &[
            ("call", |stack| if run(stack) { 1 } else { stack.raise() }),
            ("pcall", pcall),
            ("acl_check_cmd", acl_check_cmd),
            ("error_reply", error_reply),
            ("status_reply", status_reply),
            ("log", log),
            ("setresp", setresp),
            ("sha1hex", sha1hex),
            // A script's effects are what is copied, always and to every backup.
            ("set_repl", set_repl),
            ("replicate_commands", |stack| give(stack, true)),
            // There is no debugger, and outside one these do nothing in Redis either.
            ("breakpoint", |stack| give(stack, false)),
            ("debug", |_| 0),
        ],
    );
    define::strings(stack, library, &[("REDIS_VERSION", "7.0.0")]);
    for (name, number) in CONSTANTS {
        stack.push_number(number.into());
        stack.set_field(library, name);
    }
}

fn give(stack: &Stack<'_>, is_true: bool) -> usize {
    stack.push_boolean(is_true);
    1
}

fn refuse(stack: &Stack<'_>, message: &str) -> ! {
    push_error(stack, message.as_bytes());
    stack.raise()
}

fn pcall(stack: &Stack<'_>) -> usize {
    run(stack);
    1
}

/// Runs the arguments as a command, and pushes its reply. Gives whether that is no error.
fn run(stack: &Stack<'_>) -> bool {
    let host = stack.host();
    let outcome = with_command(stack, |commands, arguments| {
        let output = &mut *host.output.borrow_mut();
        // The last reply is still there if Lua raised an error over it.
        output.clear();
        commands.call(arguments, &host.bounds, output);
        (output.first() != Some(&b'-'), commands.added_bytes())
    });
    let Some((has_succeeded, added_bytes)) = outcome else { return false };
    match added_bytes {
        Some(bytes) => stack.stop_unless(host.bounds.allows(bytes)),
        None => stack.stop_at(Bound::Memory),
    }
    push_reply(stack);
    host.clear_output();
    host.with_commands(|commands| commands.release_reply());
    has_succeeded
}

/// Pops all arguments, and gives them to `body` as a command. If they are none, pushes the error.
fn with_command<T: Copy>(
    stack: &Stack<'_>,
    body: impl FnOnce(&mut dyn Commands, Arguments<'_>) -> T,
) -> Option<T> {
    let (host, start, count) = (stack.host(), stack.text_len(), stack.top());
    let are_words = append_words(stack);
    stack.stop_unless(host.bounds.has_room_for(stack.text_len()));
    stack.spend(count + (stack.text_len() - start) / 16);
    stack.set_top(0);
    let result = (count > 0 && are_words).then(|| {
        let (text, ranges) = (host.text.borrow(), host.ranges.borrow());
        host.with_commands(|commands| body(commands, Arguments::new(&text, &ranges)))
    });
    host.text.borrow_mut().truncate(start);
    if count == 0 {
        push_error(stack, b"ERR Please specify at least one argument for this redis lib call");
    } else if !are_words {
        push_error(stack, b"ERR Lua redis lib command arguments must be strings or integers");
    }
    result
}

/// Adds the arguments to the host's text, and notes their ranges. Gives false at one that is no word, or is too long for
/// the script's memory. It raises no error, which would leave the buffers borrowed.
fn append_words(stack: &Stack<'_>) -> bool {
    let host = stack.host();
    let (text, ranges) = (&mut *host.text.borrow_mut(), &mut *host.ranges.borrow_mut());
    ranges.clear();
    (1..=stack.top()).all(|place| {
        let start = text.len();
        let appended = match stack.kind(place) {
            Kind::String => stack
                .with_bytes(place, |word| {
                    host.bounds
                        .has_room_for(start + word.len())
                        .then(|| text.extend_from_slice(word))
                })
                .flatten(),
            Kind::Number => stack.number(place).map(|number| write_number(text, number, 17)),
            _ => None,
        };
        ranges.push(start..text.len());
        appended.is_some()
    })
}

fn acl_check_cmd(stack: &Stack<'_>) -> usize {
    match with_command(stack, |commands, arguments| commands.permits(arguments)) {
        Some(Some(is_permitted)) => give(stack, is_permitted),
        Some(None) => refuse(stack, "ERR Invalid command passed to redis.acl_check_cmd()"),
        None => stack.raise(),
    }
}

/// The only argument, if that is a string. Otherwise it pushes the error.
fn only_string<'s>(stack: &'s Stack<'_>) -> Option<&'s [u8]> {
    if stack.top() != 1 || stack.kind(1) != Kind::String {
        push_error(stack, b"ERR wrong number or type of arguments");
        return None;
    }
    stack.bytes(1)
}

fn error_reply(stack: &Stack<'_>) -> usize {
    if let Some(message) = only_string(stack) {
        push_error(stack, message.strip_prefix(b"-").unwrap_or(message));
    }
    1
}

fn status_reply(stack: &Stack<'_>) -> usize {
    if only_string(stack).is_some() {
        let table = stack.push_table(0, 1);
        stack.push_copy(1);
        stack.set_field(table, "ok");
    }
    1
}

fn sha1hex(stack: &Stack<'_>) -> usize {
    if stack.top() != 1 {
        refuse(stack, "ERR wrong number of arguments");
    }
    let text = stack.bytes(1).unwrap_or_default();
    stack.spend(text.len());
    stack.push_bytes(&digest(text));
    1
}

fn setresp(stack: &Stack<'_>) -> usize {
    if stack.top() != 1 {
        refuse(stack, "ERR redis.setresp() requires one argument.");
    }
    stack.host().bounds.set_protocol(match stack.number(1).unwrap_or(0.0) as i32 {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => refuse(stack, "ERR RESP version must be 2 or 3."),
    });
    0
}

fn set_repl(stack: &Stack<'_>) -> usize {
    if stack.top() != 1 {
        refuse(stack, "ERR redis.set_repl() requires two arguments.");
    } else if stack.number(1).unwrap_or(0.0) as i32 & !REPL_ALL != 0 {
        refuse(
            stack,
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        );
    }
    0
}

fn log(stack: &Stack<'_>) -> usize {
    if stack.top() < 2 {
        refuse(stack, "ERR redis.log() requires two arguments or more.");
    }
    let is_detail = match stack.number(1).map(|level| level as i32) {
        Some(0 | 1) => true,
        Some(2 | 3) => false,
        Some(_) => refuse(stack, "ERR Invalid debug level."),
        None => refuse(stack, "ERR First argument must be a number (log level)."),
    };
    let start = stack.text_len();
    for word in (2..=stack.top()).filter_map(|place| stack.bytes(place)).take(MAX_LOGGED_WORDS) {
        stack.append(if stack.text_len() > start { b" " } else { b"" });
        stack.append(&word[..word.len().min(MAX_LOGGED_WORD_BYTES)]);
    }
    stack.append_with(|text| {
        let line = excerpt(&text[start..], usize::MAX);
        match is_detail {
            true => tracing::debug!("a script says {line:?}"),
            false => tracing::info!("a script says {line:?}"),
        }
        text.truncate(start);
    });
    stack.stop_unless(stack.host().bounds.has_time());
    0
}
