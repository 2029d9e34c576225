//! What `append` and `jobs add` say about input that is nearly right.

use std::fs::File;
use std::process::Command;

use super::refusal;
use crate::support::site::Site;

fn commands(site: &Site, input: &str) -> [Command; 2] {
    let path = site.file("input", input.as_bytes());
    [("append", &["a"][..]), ("jobs add", &["q", "-"])].map(|(words, arguments)| {
        let mut command = site.command(words, arguments);
        command.stdin(File::open(&path).unwrap());
        command
    })
}

#[test]
fn a_file_that_is_one_array_draws_a_hint() {
    let site = Site::sqlite();
    for (input, is_hinted) in [
        ("[1, 2]", true),
        ("[\n1,\n2\n]\n\n", true),
        ("[1]\n[2]", false),
        ("{}", false),
    ] {
        for mut command in commands(&site, input) {
            let output = command.output().unwrap();
            let said = String::from_utf8(output.stderr).unwrap();
            assert!(output.status.success(), "{said}");
            assert_eq!(said.contains("jq -c '.[]'"), is_hinted, "{input}: {said}");
        }
    }
}

#[test]
fn what_json_does_not_allow_is_named_with_its_place() {
    let site = Site::sqlite();
    for (input, named) in [
        ("1\n{\"a\": NaN}", "line 2: bad JSON: NaN at column 7"),
        ("```json\n1\n```", "a fence of Markdown"),
        ("[nan]", "NaN"),
        ("[-Infinity]", "Infinity"),
        ("// it's \"mine\n1", "a comment at column 1"),
        ("# mine\n1", "a comment"),
        (
            "{\n\"é\": 1,\n/* old */\n\"b\": 2\n}",
            "line 1: bad JSON: a comment in line 3",
        ),
        ("{\"a\": 1} // mine", "a comment at column 10"),
        ("{\"a\": 1,}", "a trailing comma"),
        ("[1,\n]", "a trailing comma in line 2"),
        ("{},\n{}", "a trailing comma"),
        ("{'a': 1}", "straight double quotes"),
        ("[“a”]", "straight double quotes"),
        ("{name: 1}", "a key without quotes"),
        ("[True]", "true, false and null"),
        ("[None]", "true, false and null"),
        ("[\"NaN, // \\q\"]", "invalid escape"),
        ("[true false]", "expected `,` or `]`"),
    ] {
        for mut command in commands(&site, input) {
            let complaint = refusal(&mut command);
            assert!(complaint.contains(named), "{input}: {complaint}");
        }
    }
}

#[test]
fn a_bad_queue_name_is_called_that() {
    let (site, long) = (Site::sqlite(), "q".repeat(1025));
    for (words, arguments, named) in [
        ("jobs add", &[&long, "1"][..], "invalid queue name"),
        ("jobs add", &["", "1"], "invalid queue name"),
        (
            "jobs schedule add",
            &["s", "0 3 * * *", &long, "1"],
            "invalid queue name",
        ),
        ("jobs add", &["q", "1", "--name", &long], "invalid job name"),
    ] {
        let complaint = refusal(&mut site.command(words, arguments));
        assert!(complaint.contains(named), "{complaint}");
    }
}
