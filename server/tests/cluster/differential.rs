//! Random commands, valid and not, must get the replies that redis-server gives.

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::client::{Client, Reply};
use crate::harness::*;

type Words = Vec<String>;

/// `a|b` is a choice, a word after `?` may be left out, and `+` joins words that go together. A
/// letter after `$` is drawn by [`fill`].
#[rustfmt::skip]
const WITH_KEYS: &[&str] = &[
    "GET $k", "get $k", "SET $k $v", "SET $k $v", "SET $k $i", "SET $k $f", "Set $k $v ?NX|xx ?GET ?EX+$t|px+$t|EXAT+$a|PXAT+$A|KEEPTTL",
    "SETNX $k $v", "SETEX|PSETEX $k $t $v", "GETSET $k $v", "GETDEL $k", "GETEX $k ?EX+$t|PX+$t|exat+$a|PXAT+$A|PERSIST",
    "APPEND $k $v", "STRLEN $k", "GETRANGE|SUBSTR $k $i $i", "SETRANGE $k $i $v", "MGET $k ?$k ?$k", "MSET|MSETNX $k $v ?$k+$v",
    "INCR|DECR $k", "INCRBY|DECRBY $k $i", "INCRBYFLOAT $k $f", "LCS $k $k ?LEN ?IDX ?MINMATCHLEN+$i ?WITHMATCHLEN",
    "SETBIT $k $o 0|1", "GETBIT $k $o", "BITCOUNT $k ?$i+$i ?BIT|byte", "BITPOS $k 0|1 ?$i ?$i ?bit|BYTE", "BITOP AND|or|XOR|NOT $k $k ?$k ?$k",
    "BITFIELD $k ?OVERFLOW+WRAP|OVERFLOW+sat|OVERFLOW+FAIL ?GET+$e+$O ?SET+$e+$O+$n ?INCRBY+$e+$O+$n", "BITFIELD_RO $k ?GET+$e+$O ?get+$e+$O",
    "DEL|UNLINK|EXISTS|TOUCH $k ?$k", "TYPE $k", "RENAME|RENAMENX $k $k", "COPY $k $k ?REPLACE", "OBJECT ENCODING $k",
    "EXPIRE|PEXPIRE $k $t ?NX|XX|gt|LT ?XX", "EXPIREAT $k $a ?GT|LT", "PEXPIREAT $k $A ?nx", "PERSIST $k", "TTL|PTTL|EXPIRETIME|PEXPIRETIME $k",
];
#[rustfmt::skip]
const QUEUEABLE: &[&str] = &["SELECT $d", "MOVE $k $d", "COPY $k $k DB $d ?replace", "PING ?$v", "ECHO $v", "NOSUCH ?$v", "OBJECT NOSUCH $k"];
#[rustfmt::skip]
const ALONE: &[&str] = &[
    "KEYS *|k[0-2]|k[^1]|?3|\\k*|k[", "FLUSHDB|FLUSHALL ?ASYNC|sync", "EXEC|DISCARD|UNWATCH", "CLIENT SETNAME $k|$f", "CLIENT GETNAME",
    "AUTH ?default $v", "COMMAND GETKEYS MSET|GET|WATCH|PING|nosuch $k ?$v", "FUNCTION FLUSH ?SYNC", "SCRIPT EXISTS $v", "EVALSHA $v 0",
    "CONFIG GET databases|appendon*|nosuch",
];
#[rustfmt::skip]
const ODD: &[&str] = &[
    "", "0", "7", "-1", "007", "+1", " 1", "1.5", "9223372036854775807", "-9223372036854775808", "a\r\nb", "NX", "xx", "GET", "async", "k1", "é",
];
#[rustfmt::skip]
const SCRIPTS: &[&str] = &[
    "return {1, 2.9, -3.9, 'x', true, false, nil, 5}", "return {KEYS[1], #ARGV, ARGV[1]}", "return {ok = 'fine'}", "return {err = 'MY own'}",
    "return redis.error_reply('bad')", "return redis.status_reply('good')", "return {double = 0.1}", "return {map = {a = 1}}", "return {set = {a = true}}",
    "return {big_number = '123'}", "return {verbatim_string = {format = 'md', string = 'x'}}", "redis.setresp(3) return {true, false, redis.call('GET', KEYS[1])}",
    "return redis.pcall('INCR', KEYS[1])", "return {pcall(redis.call, 'INCRBY', KEYS[1], ARGV[1])}", "return redis.call('NOSUCH')", "return redis.call('GET')",
    "return redis.call()", "return redis.call('SET', KEYS[1], {})", "redis.call('SET', KEYS[1], 1/3) error('stop')", "return redis.call('MULTI')",
    "return undefined", "x = 1", "return (", "return nil + 1", "error({err = 'CODE text'})", "return redis.sha1hex(ARGV[1])",
    "return {tonumber(ARGV[1]), string.format('%5.2f %q', 1.5, 'a'), math.floor(7 / 2), table.concat({1, 2}, '-')}",
    "return {string.find(ARGV[1], '%d+')}", "return {ARGV[1]:gsub('(.)%1', '<%0%1>')}", "return {string.match(ARGV[1], '^(%-?)(%d*)()')}",
    "local all = {} for word in ARGV[1]:gmatch('[^%s.]*') do all[#all + 1] = word end return all", "return {string.match('f(a(b))c', '(%b())%f[%w]')}",
    "local t = {3, 1, 2} table.insert(t, 2, 9) table.insert(t, 7) table.insert(t, table.remove(t, 1)) table.remove(t, 9) return {table.remove(t), unpack(t, 2)}",
    "local t = {ARGV[1]:byte(1, 20)} table.sort(t) local least = t[1] table.sort(t, function(a, b) return a > b end) return {t, least}",
    "return cjson.encode({'', '\"', '\\0a\\127\\\\\\200\\tb\\31'})",
    "return cjson.encode({1, 'a/\\n', {b = true}, 0.5, cjson.null})", "return cjson.decode('[1, \"\\\\u00e9\", [2.5], {\"a\": null}]')",
    "return {bit.band(255, 15), bit.bxor(1, 3), bit.lshift(1, 31), bit.tohex(-1), bit.arshift(-8, 1), bit.bnot(0), bit.rol(1, 33)}",
];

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
        let chosen = pick(random, &part.split('|').collect::<Vec<_>>());
        words.extend(chosen.split('+').map(|word| fill(random, word)));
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
    let trips_redis = words.contains(&"sat".into()) && words.iter().any(is_far_below);
    if (is_timed && words.iter().any(is_soon)) || trips_redis || words == ["COMMAND"] {
        maybe_invalid(random, templates)
    } else {
        words
    }
}

fn queueable(random: &mut SmallRng) -> Words {
    let script = |name: &str, code: String, arguments: Words| {
        [name.into(), code, "6".into()]
            .into_iter()
            .chain((0..6).map(|key| format!("k{key}")))
            .chain(arguments)
            .collect()
    };
    match random.random_range(0..20) {
        0 => script(
            &pick(random, &["EVAL", "EVAL", "EVAL_RO"]),
            "return redis.call(unpack(ARGV))".into(),
            valid(random, WITH_KEYS),
        ),
        1 => script("EVAL", pick(random, SCRIPTS), vec![fill(random, "$v")]),
        2 | 3 => maybe_invalid(random, QUEUEABLE),
        _ => maybe_invalid(random, WITH_KEYS),
    }
}

fn sequence(random: &mut SmallRng, may_watch: bool) -> Vec<Words> {
    let mut commands = Vec::new();
    for _ in 0..random.random_range(1..100) {
        match random.random_range(0..30) {
            0 => commands.push(maybe_invalid(random, ALONE)),
            1 => {
                if may_watch && random.random_bool(0.5) {
                    commands.push(valid(random, &["WATCH $k ?$k"]));
                    // Redis's watch misses a BITFIELD that fails and yet lengthens the value.
                    let between = (0..random.random_range(0..3)).map(|_| queueable(random));
                    commands.extend(between.filter(|words| !words.contains(&"FAIL".into())));
                }
                commands.push(vec!["MULTI".into()]);
                commands.extend((0..random.random_range(0..6)).map(|_| queueable(random)));
                commands.push(valid(random, &["EXEC", "EXEC", "EXEC", "DISCARD", "EXEC now"]));
            }
            _ => commands.push(queueable(random)),
        }
    }
    commands
}

/// `is_timed` allows for the two servers' having run the commands at different moments.
fn agree(ours: &Reply, theirs: &Reply, is_timed: bool) -> bool {
    match (ours, theirs) {
        (Reply::Integer(ours @ 50_000..), Reply::Integer(theirs)) if is_timed => {
            ours.abs_diff(*theirs) < 30_000
        }
        (Reply::Array(ours), Reply::Array(theirs)) => {
            ours.len() == theirs.len()
                && ours.iter().zip(theirs).all(|(ours, theirs)| agree(ours, theirs, is_timed))
        }
        // Redis changes the encoding even for a SETBIT or a BITFIELD that changes no bit.
        (Reply::Bulk(ours), Reply::Bulk(theirs)) if theirs == b"raw" => {
            [&b"raw"[..], b"embstr", b"int"].contains(&&ours[..])
        }
        // Ours goes on to name its own setting.
        (Reply::Error(ours), Reply::Error(theirs)) if ours.ends_with("(limits.value)") => {
            ours.starts_with(theirs)
        }
        _ => ours == theirs,
    }
}

fn agree_with_redis(cluster: &Cluster, rounds: usize) {
    let (_redis, address) = cluster.start_redis(&["--proto-max-bulk-len", "64mb"]);
    let connect = |node: usize| {
        let mut pair = [cluster.client(1 + node % 3), Client::connect(&address).unwrap()];
        pair.iter_mut().for_each(|client| drop(client.run(&format!("HELLO {}", 2 + node % 2))));
        pair
    };
    let (mut random, mut pairs) = (seeded(), (0..6).map(connect).collect::<Vec<_>>());
    // A watch on an absent key takes a change to another key with its hash for its own.
    let may_watch = cluster.fault.is_none();
    for round in 0..locokv_testing::with_effort(scaled(rounds)) {
        let (commands, mut is_timed, mut is_queueing) =
            (sequence(&mut random, may_watch), false, false);
        let [ours, theirs] = pairs[round % 6].each_mut().map(|client| client.pipeline(&commands));
        for (place, (command, (mut ours, mut theirs))) in
            commands.iter().zip(ours.into_iter().zip(theirs)).enumerate()
        {
            is_timed = (is_timed && is_queueing)
                || command.iter().any(|word| word.ends_with("TTL") || word.ends_with("EXPIRETIME"));
            is_queueing = command[0] == "MULTI"
                || (is_queueing && command[0] != "EXEC" && command[0] != "DISCARD");
            if let ("KEYS", Reply::Array(ours), Reply::Array(theirs)) =
                (command[0].as_str(), &mut ours, &mut theirs)
            {
                [ours, theirs].into_iter().for_each(|keys| keys.sort());
            }
            if !agree(&ours, &theirs, is_timed) {
                let show = |words: &Words| {
                    words
                        .iter()
                        .map(|word| format!("{:?} ", &word[..word.floor_char_boundary(100)]))
                        .collect::<String>()
                };
                commands[place.saturating_sub(10)..=place]
                    .iter()
                    .for_each(|command| println!("{}", show(command)));
                panic!("in round {round}\n  ours: {ours:?}\ntheirs: {theirs:?}");
            }
        }
    }
}

#[test]
fn random_pipelines_get_the_replies_of_redis() {
    agree_with_redis(&Cluster::start(), 1000);
}

#[test]
fn keys_with_one_hash_get_the_replies_of_redis() {
    agree_with_redis(&Cluster::plan().with_fault("one-hash").launch(), 200);
}
