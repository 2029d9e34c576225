//! The time from a write to a live query's new value, beside Zero's.

use std::time::Duration;

use crate::contestant::Contestant;
use crate::live::{Crowd, FEED, PAUSE, ROW, Shape, WRITES_TO_A_ROUND, prepare};
use crate::measure::{Bench, Samples, Target, report};
use crate::protocol::Outcome;

/// The last 20 of a range of 50 messages, of which the first on the page is edited.
const PAGE: Shape = Shape {
    name: "page",
    query: "SELECT body AS name FROM messages WHERE id > ?1 * 50 - 50 AND id <= ?1 * 50 \
            ORDER BY id DESC LIMIT 20",
    write: "UPDATE messages SET body = 'text ' || random() WHERE id = ? * 50",
};

/// Each has its twin in `benches/peers/zero`.
const SHAPES: [&Shape; 3] = [&ROW, &FEED, &PAGE];

pub fn run(bench: &Bench) -> Outcome<()> {
    for shape in SHAPES {
        compare(bench, shape, PAUSE, Target::AtMost(0.25))?;
        compare(bench, shape, Duration::ZERO, Target::AtMost(1.0))?;
    }
    Ok(())
}

fn compare(bench: &Bench, shape: &'static Shape, pause: Duration, target: Target) -> Outcome<()> {
    let (queries, writes) = (bench.size(1000), bench.size(WRITES_TO_A_ROUND));
    let measure = format!("{}: {queries} queries, a pause of {pause:?}", shape.name);
    let mut ours = Crowd::start(&prepare(bench, queries)?, shape, queries)?;
    let [count, milliseconds] = [queries as u128, pause.as_millis()].map(|it| it.to_string());
    let path = prepare(bench, queries)?;
    let Some(mut zero) = Contestant::zero(bench, &[&path, &shape.name, &count, &milliseconds])?
    else {
        let time = Samples(ours.write(writes, pause)?).each(1);
        println!("  {measure}: Zero runs only at full size; rowwatch took {time}");
        return Ok(());
    };
    let (mut ours, mut zero) = (|| ours.write(writes, pause), || zero.ask("write", writes));
    let [ours, zero] = bench.alternate(9, [&mut ours, &mut zero])?;
    let detail = format!("{} and {}", ours.each(1), zero.each(1));
    let ratio = ours.median() / zero.median();
    report(&format!("{measure}, over Zero"), ratio, target, detail);
    Ok(())
}
