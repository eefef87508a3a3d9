//! Commands, flags, environment variables and config keys.

use std::collections::BTreeMap;

use super::{sample, sample_path};
use crate::harness::*;

/// Returns the part of a command's help that describes one flag.
fn help_of_flag(help: &str, flag: &str) -> String {
    let begins_a_flag = |line: &str| line.starts_with("  -") || line.starts_with("      --");
    let is_this_flag =
        |line: &str| begins_a_flag(line) && words(line).iter().take(2).any(|word| *word == flag);
    let mut lines = help.lines().skip_while(|line| !is_this_flag(line));
    let first = lines.next().unwrap_or_default();
    let rest: Vec<_> = lines.take_while(|line| !begins_a_flag(line)).collect();
    format!("{first} {}", rest.join(" "))
}

fn words(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '-' && c != '_')
        .filter(|word| !word.is_empty())
        .collect()
}

/// A line of the list is a command, and then a flag with its variable and choices, or an argument's
/// choices.
#[test]
fn every_command_keeps_its_flags_variables_and_choices() {
    let list = sample("flags.txt");
    let mut helps = BTreeMap::new();
    for line in list.lines() {
        let (command, released) = line.split_once(": ").unwrap();
        let help = helps
            .entry(command)
            .or_insert_with(|| run(&mut spancast(&format!("{command} --help"))).unwrap());
        let released = words(released);
        let described = if released[0].starts_with("--") {
            help_of_flag(help, released[0])
        } else {
            help.clone()
        };
        for word in released {
            assert!(
                words(&described).contains(&word),
                "{word} is gone from `{line}`"
            );
        }
    }
}

/// With `--help`, a server checks the file's keys and values, and stops before it opens what they
/// name.
#[test]
fn every_config_key_is_accepted() {
    for command in ["serve", "manager"] {
        let text = sample(&format!("config/{command}.toml"));
        let read = |text: &str| {
            let config = Config::new(text);
            run(spancast(&format!("{command} --config"))
                .arg(config.path("node.toml"))
                .arg("--help"))
        };
        read(&text).unwrap();
        assert!(
            read(&format!("{text}no_such_key = 1\n")).is_err(),
            "the file was not read"
        );
    }
    run(spancast("check --config").arg(sample_path("config/route.toml"))).unwrap();
}

/// The variables for the other secrets are used by the tests beside this one.
#[test]
fn the_aws_variables_sign_requests() {
    let origin = Origin::serving(film(9));
    let mut command = Node::command(&origin.url, "--s3-region eu-west-1");
    command
        .env("AWS_ACCESS_KEY_ID", "the-id")
        .env("AWS_SECRET_ACCESS_KEY", "the-key");
    command.env("AWS_SESSION_TOKEN", "the-token");
    Node::spawn(&mut command).get("/a").expect_file(1, 9);
    assert!(
        origin
            .last()
            .headers
            .get("authorization")
            .contains("Credential=the-id/")
    );
    assert_eq!(
        origin.last().headers.get("x-amz-security-token"),
        "the-token"
    );
}
