//! Random commands, valid and not.

use std::cell::Cell;
use std::ops::Range;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::templates::{ALONE, ODD, ON_COLLECTIONS, ON_NAMES, QUEUEABLE, SCRIPTS, WITH_KEYS};

pub type Words = Vec<String>;

/// The first letters of the keys of each type. There are two of each.
const TYPED: [&str; 7] = ["h", "l", "s", "z", "g", "p", "x"];

thread_local! {
    /// Of the last id that was drawn for a new entry of a stream.
    static LAST_MS: Cell<u64> = const { Cell::new(0) };
}

const REPEATS: [Range<usize>; 8] = [1..2, 1..2, 1..4, 1..4, 1..10, 1..40, 100..200, 400..1500];

fn pick(random: &mut SmallRng, words: &[&str]) -> String {
    words.choose(random).unwrap().to_string()
}

fn fill(random: &mut SmallRng, word: &str) -> String {
    match word {
        "$k" => format!("k{}", random.random_range(0..6)),
        "$v" if random.random_bool(0.05) => "v".repeat(random.random_range(40..2000)),
        "$v" if random.random_bool(0.6) => (0..random.random_range(1..14))
            .map(|_| pick(random, &["a", "b", "1", "\0", "\x7f"]))
            .collect(),
        "$v" => pick(random, ODD),
        "$i" => random.random_range(-20..20).to_string(),
        "$n" => (random.random::<i64>() >> random.random_range(0..64)).to_string(),
        "$f" if random.random_bool(0.5) => {
            format!("{:.*}", random.random_range(0..9), random.random_range(-1e4..1e4))
        }
        "$f" => pick(
            random,
            &[
                "0.1", "1e3", "-0", "inf", "nan", "1e-30", "1e40", "5.0e3", ".5", "0x10", "1e4932",
                "1e99999", "3 ",
            ],
        ),
        "$o" => random.random_range(0..200).to_string(),
        "$O" => format!("{}{}", pick(random, &["", "#"]), random.random_range(0..20)),
        "$e" => format!(
            "{}{}",
            pick(random, &["i", "u"]),
            pick(random, &["1", "5", "8", "31", "63", "64", "65"])
        ),
        "$d" => pick(random, &["0", "0", "1", "1", "16"]),
        // Far off and far apart, so that no reply depends on the moment of a command.
        "$t" => format!("{}00000000", random.random_range(1..1_000_000)),
        "$a" => random.random_range(4_000_000_000..5_000_000_000u64).to_string(),
        "$A" => random.random_range(4_000_000_000_000..5_000_000_000_000u64).to_string(),
        // A geo key gets its members only from GEOADD. Others would tie in distance, and the order of ties is open.
        "$K" => format!("{}{}", pick(random, &TYPED).replace('g', "z"), random.random_range(0..2)),
        "$H" | "$L" | "$S" | "$Z" | "$G" | "$P" | "$X" => match random.random_range(0..60) {
            0 if word == "$G" => "h0".into(),
            0 => fill(random, "$k"),
            number => format!("{}{}", word[1..].to_lowercase(), number % 2),
        },
        "$m" if random.random_bool(0.002) => "m".repeat(random.random_range(63..67)),
        "$m" => format!("m{}", random.random_range(0..700) >> random.random_range(0..8)),
        "$w" if random.random_bool(0.002) => {
            "w".repeat([64, 65, 255, 256, 2048, 2049, 9000, 70_000][random.random_range(0..8)])
        }
        "$w" => {
            let other = pick(random, &["$m", "$m", "$I", "$n"]);
            fill(random, &other)
        }
        "$W" => {
            fill(random, "$m").repeat([1000, 2000, 3000, 30_000, 50_000][random.random_range(0..5)])
        }
        "$p" => (8128 * random.random_range(0..20) + random.random_range(-9..9)).to_string(),
        "$I" => (random.random_range(-700..700) >> random.random_range(0..8)).to_string(),
        "$c" => random.random_range(0..6).to_string(),
        "$s" if random.random_bool(0.01) => {
            pick(random, &["inf", "-inf", "1e300", "1e-7", "1700000000123"])
        }
        "$s" if random.random_bool(0.2) => format!("{:.3}", random.random_range(-50.0..50.0)),
        "$s" => random.random_range(-50..50).to_string(),
        "$b" if random.random_bool(0.2) => pick(random, &["-inf", "+inf", "(inf"]),
        "$b" => pick(random, &["", "("]) + &fill(random, "$s"),
        "$l" if random.random_bool(0.2) => pick(random, &["-", "+"]),
        "$l" => pick(random, &["[", "("]) + &fill(random, "$m"),
        "$x" if random.random_bool(0.002) => format!("{:.6}", random.random_range(-185.0..185.0)),
        "$x" => format!("{:.6}", random.random_range(10.0..15.0)),
        "$y" => format!("{:.6}", random.random_range(35.0..40.0)),
        "$r" => pick(random, &["0", "50", "200.5", "1000", "30000", "-1"]),
        "$N" => {
            LAST_MS.set(LAST_MS.get() + random.random_range(0..3));
            format!("{}{}", LAST_MS.get(), pick(random, &["", "-1", "-*", "-*"]))
        }
        "$D" => {
            let ms = LAST_MS
                .get()
                .saturating_sub(random.random_range(0..400) >> random.random_range(0..6));
            format!("{ms}{}", pick(random, &["", "-0", "-1"]))
        }
        "$R" if random.random_bool(0.5) => pick(random, &["-", "+"]),
        "$R" => pick(random, &["", "("]) + &fill(random, "$D"),
        "$g" => pick(random, &["g", "g", "STREAMS"]),
        "$C" => pick(random, &["c", "c1", ""]),
        "$u" => pick(random, &["m", "km", "KM", "mi", "ft"]),
        word => word.into(),
    }
}

fn valid(random: &mut SmallRng, templates: &[&str]) -> Words {
    let mut words = Words::new();
    for part in templates.choose(random).unwrap().split(' ') {
        let Some(part) = part
            .strip_prefix('?')
            .map_or(Some(part), |part| random.random_bool(0.5).then_some(part))
        else {
            continue;
        };
        let repeats = if part.starts_with('*') && words.len() > 1 {
            REPEATS.choose(random).unwrap().clone()
        } else {
            1..2
        };
        let choices: Vec<_> =
            part.strip_prefix('*').filter(|_| words.len() > 1).unwrap_or(part).split('|').collect();
        let chosen = pick(random, &choices);
        for _ in 0..random.random_range(repeats) {
            words.extend(chosen.split('+').map(|word| fill(random, word)));
        }
    }
    words
}

fn maybe_invalid(random: &mut SmallRng, templates: &[&str]) -> Words {
    let mut words = valid(random, templates);
    let place = random.random_range(1..=words.len());
    match random.random_range(0..16) {
        0 => words.truncate(place),
        1 => words.insert(place, pick(random, ODD)),
        2 | 3 if place < words.len() => words[place] = pick(random, ODD),
        _ => {}
    }
    // Such a key would expire in mid-test, or be created expired, which trips a WATCH in Redis alone.
    // And the two have different commands.
    let is_timed = words.iter().any(|word| {
        ["EX", "PX", "EXAT", "PXAT", "SETEX", "PSETEX", "EXPIRE", "PEXPIRE"]
            .contains(&word.to_uppercase().as_str())
    });
    let is_soon =
        |word: &String| word.parse().is_ok_and(|amount: u64| (1..100_000_000).contains(&amount));
    // Redis's own arithmetic wraps on such a number, and saturates it upwards.
    let is_far_below = |word: &String| word.parse().is_ok_and(|number: i64| number < -(1 << 62));
    // It also cannot negate the lowest rank.
    let trips_redis = (words.contains(&"sat".into()) && words.iter().any(is_far_below))
        || words.windows(2).any(|pair| pair[0] == "RANK" && pair[1] == i64::MIN.to_string());
    if (is_timed && words.iter().any(is_soon))
        || trips_redis
        || is_open_in_streams(&words)
        || may_wait_long(&words)
        || is_open_in_sort(&words)
        || words == ["COMMAND"]
    {
        maybe_invalid(random, templates)
    } else {
        words
    }
}

/// Whether it may leave a set in no order, or change a sorted set's encoding in Redis.
fn is_open_in_sort(words: &[String]) -> bool {
    let is_constant = |pair: &[String]| pair[0] == "BY" && !pair[1].contains('*');
    match words {
        [name, key, ..] if name.starts_with("SORT") && key != "list" => {
            key != "set" || words.windows(2).any(is_constant)
        }
        _ => false,
    }
}

/// Whether it is a blocking pop whose timeout has been replaced.
fn may_wait_long(words: &[String]) -> bool {
    let timeout = if words[0] == "BLMPOP" { words.get(1) } else { words.last() };
    ["BL", "BR", "BZ"].iter().any(|start| words[0].starts_with(start))
        && timeout.is_some_and(|timeout| timeout != "0.001")
}

/// Whether the reply depends on the moment, or on how many entries each server keeps in a node.
fn is_open_in_streams(words: &[String]) -> bool {
    let is_brief = |word: &String| word.parse().is_ok_and(|ms: u64| (1..100_000_000).contains(&ms));
    let follows = |mark: &str, test: &dyn Fn(&String) -> bool| {
        words.windows(2).any(|pair| pair[0] == mark && test(&pair[1]))
    };
    (words[0].ends_with("CLAIM") && words.get(4).is_some_and(is_brief))
        || (words[0] == "XAUTOCLAIM" && follows("COUNT", &|count| count.len() > 9))
        || follows("IDLE", &is_brief)
        || follows("~", &|most| most != "99999")
}

/// One command on strings, or else mostly on collections.
fn queueable(random: &mut SmallRng, has_collections: bool) -> Words {
    let templates =
        if has_collections && random.random_bool(0.95) { ON_COLLECTIONS } else { WITH_KEYS };
    let script = |name: &str, code: String, arguments: Words| {
        let kinds = TYPED.iter().filter(|_| has_collections);
        let typed = kinds.flat_map(|kind| (0..2).map(move |key| format!("{kind}{key}")));
        let keys: Words = (0..6).map(|key| format!("k{key}")).chain(typed).collect();
        [vec![name.into(), code, keys.len().to_string()], keys, arguments].concat()
    };
    match random.random_range(0..20) {
        0 => {
            let command = valid(random, templates);
            // In RESP3 these give maps, whose order a Lua table loses.
            let has_maps = command[0] == "XINFO" || command[0].starts_with("XREAD");
            let protocol = if has_maps { 2 } else { random.random_range(2..=3) };
            let code = format!("redis.setresp({protocol}) return redis.call(unpack(ARGV))");
            script(&pick(random, &["EVAL", "EVAL", "EVAL_RO"]), code, command)
        }
        1 => script("EVAL", pick(random, SCRIPTS), vec![fill(random, "$v")]),
        2 | 3 => maybe_invalid(random, QUEUEABLE),
        4 if has_collections => valid(random, ON_NAMES),
        _ => maybe_invalid(random, templates),
    }
}

/// Redis's watch misses a change to a stream's groups or its last id, and ours does not.
fn is_watched_alike(words: &Words) -> bool {
    !words.iter().any(|word| {
        ["XREADGROUP", "XGROUP", "XACK", "XCLAIM", "XAUTOCLAIM", "XSETID"].contains(&word.as_str())
    })
}

pub fn sequence(random: &mut SmallRng, may_watch: bool, has_collections: bool) -> Vec<Words> {
    let mut commands = Vec::new();
    for _ in 0..random.random_range(1..100) {
        match random.random_range(0..30) {
            // A flush is rare, so that collections get large.
            0 if !has_collections || random.random_bool(0.1) => {
                commands.push(maybe_invalid(random, ALONE))
            }
            // The two servers pop different members, so the rest must go too.
            2 if has_collections && random.random_bool(0.1) => commands.extend(
                ["SPOP s0 ?$I", "SCARD s0", "DEL s0"].map(|template| valid(random, &[template])),
            ),
            1 => {
                if may_watch && random.random_bool(0.5) {
                    commands.push(valid(
                        random,
                        &[if has_collections { "WATCH $K $K $K $K" } else { "WATCH $k ?$k" }],
                    ));
                    // Redis's watch misses a BITFIELD that fails and yet lengthens the value.
                    let between =
                        (0..random.random_range(0..3)).map(|_| queueable(random, has_collections));
                    commands.extend(
                        between
                            .filter(|words| !words.contains(&"FAIL".into()))
                            .filter(is_watched_alike),
                    );
                }
                commands.push(vec!["MULTI".into()]);
                commands.extend(
                    (0..random.random_range(0..6)).map(|_| queueable(random, has_collections)),
                );
                commands.push(valid(random, &["EXEC", "EXEC", "EXEC", "DISCARD", "EXEC now"]));
            }
            _ => commands.push(queueable(random, has_collections)),
        }
    }
    commands
}
