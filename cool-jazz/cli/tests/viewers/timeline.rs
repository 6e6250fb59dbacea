//! `jazz timeline`.

use cool_jazz::{Runtime, time};
use serde_json::{Value, json};

use crate::{Case, HOSTILE, at, ms, stage, troubled};

fn page(case: &Case) -> String {
    case.run("timeline trace -o out.html");
    String::from_utf8(case.read("out.html")).unwrap()
}

fn data(page: &str) -> Value {
    let (_, rest) = page.split_once(r#"id="data">"#).unwrap();
    serde_json::from_str(rest.split_once('<').unwrap().0).unwrap()
}

#[test]
fn a_page_needs_nothing_else_and_names_add_no_markup() {
    let [plain, hostile] = ["show", HOSTILE].map(|text| page(&troubled(text)));
    assert_eq!(plain.matches('<').count(), hostile.matches('<').count());
    assert!(["src=", "href=", "http:", "https:"].iter().all(|link| !plain.contains(link)));
    assert!(data(&hostile)["texts"].to_string().contains("</script><img src=x"));
}

#[test]
fn tasks_of_one_name_share_as_few_lanes_as_they_can() {
    let case = Case::simulate(|sim| {
        for round in 1..=50 {
            sim.task("job").spawn(time::work(ms(1)))?;
            sim.task("job").spawn(time::work(ms(1)))?;
            sim.run_until(at(10 * round))?;
        }
        Ok(())
    });
    assert_eq!(data(&page(&case))["lanes"].as_array().unwrap().len(), 1 + 2);
}

#[test]
#[ignore = "needs node, playwright-core and chromium"]
fn in_a_browser_it_tells_what_is_under_the_pointer_and_names_stay_text() {
    let case = troubled(HOSTILE);
    page(&case);
    let seen = case.node("browser.cjs", &["out.html"]);
    assert_eq!((&seen["faults"], &seen["images"]), (&json!([]), &json!(0)));
    let (tips, name) = (seen["tips"].as_str().unwrap(), HOSTILE.replace('\u{1b}', r"\u{1b}"));
    for line in [
        &format!("{name}\nwaiting for mutex \"table\", held by \"logger\"\nfor 4 ms"),
        &format!("inherits from \"{name}\""),
        &format!("message \"{name}\", from \"decode\", due at 7 ms"),
        "finished after 5 ms, 3 ms late",
        "audio\nrunning on processor 0 (preemption), ahead of \"decode\" (3 ready)",
    ] {
        assert!(tips.contains(line), "no {line} in {tips}");
    }
    assert!(seen["why"].as_str().unwrap().contains("Likely remedy"));
    for colour in ["miss", "inherits", "waiting", "ready", "arrow"] {
        assert!(seen["pixels"][colour].as_u64() > Some(10), "{colour}: {}", seen["pixels"]);
    }
}

/// The time that a frame takes depends on the machine. How much it draws does not.
#[test]
#[ignore = "needs node, playwright-core and chromium"]
fn at_a_million_events_a_frame_draws_no_more_than_its_pixels_can_show() {
    let case = Case::simulate_with(Runtime::builder().processors(4), |sim| {
        let mut ports = Vec::new();
        for (name, period) in [("a", 5), ("b", 7), ("c", 11), ("d", 13)] {
            let last = stage(sim.thread(format!("{name} out")), None)?;
            let first = stage(sim.thread(format!("{name} in")), Some(last))?;
            let cost = move |tick: time::Tick| {
                period / 3 + tick.time().as_nanos() / 1_000_000 % 97 / 90 * 4
            };
            first.every(ms(period), cost).label(name).start()?;
            ports.push(first);
        }
        Ok(sim.run_until(at(170_000))?)
    });
    let about = data(&page(&case))["about"].as_str().unwrap().to_owned();
    assert!(
        about.split(' ').any(|word| word.parse().is_ok_and(|it: u64| it > 1_000_000)),
        "{about}"
    );
    let seen = case.node("browser.cjs", &["out.html"]);
    assert_eq!(seen["faults"], json!([]));
    let [widest, narrowest, rectangles] =
        ["widest", "narrowest", "rectangles"].map(|it| seen[it].as_u64().unwrap());
    assert!(widest >= 170_000_000_000 && narrowest < 1_000_000, "{widest} to {narrowest}");
    // Twelve lanes, each a little over 1,000 pixels wide.
    assert!((1_000..12 * 1_200).contains(&rectangles), "{rectangles}");
    println!("{about} Loading: {} ms. Frames: {} ms.", seen["load_ms"], seen["frame_ms"]);
}
