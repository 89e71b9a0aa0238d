//! Released names that have been replaced.
#![expect(deprecated)]

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use loco_core::objects::Seal;
use loco_core::{Host, PortSurvey, ThreadId, VerbsOptions, list_ports, survey_ports};

use crate::cluster::*;

#[test]
fn the_old_names_do_what_the_new_ones_do() {
    let options = VerbsOptions::default();
    let ports: Result<Vec<Result<PortSurvey, String>>, _> = survey_ports(&options, None);
    assert_eq!(format!("{ports:?}"), format!("{:?}", list_ports(&options, None)));

    let hosts = together(configs(&[1, 1]), |config| Host::open(config).unwrap());
    let (mut link, started) = (hosts[0].call(TWO).unwrap(), Instant::now());
    link.set_patience(Some(Duration::from_millis(1))).unwrap();
    assert_eq!(link.receive::<()>().unwrap_err().kind(), ErrorKind::WouldBlock);
    assert!(started.elapsed() < Duration::from_secs(5), "the default timeout applied");

    let manager = hosts[0].form(0, &[ONE]).unwrap();
    let driver = manager.driver(ThreadId(0)).unwrap();
    assert_eq!(driver.thread().is_at_hand(ONE), driver.thread().is_mapped(ONE));

    let channel = manager.channel("old", &[ONE]);
    let (seal, place) = (Seal::new(&channel), channel.region("word", 8).unwrap().at(ONE, 0));
    let word = seal.word(place, b"bytes");
    assert!(seal.vouches(word, place, b"bytes") && !seal.vouches(word, place, b"other"));
}
