"""The simulator in a browser: its engine against the library, and its controls."""

import functools
import json
import math
import re
import shutil
from collections import Counter

import numpy as np
import pytest

import qbounds as qb
from publishing import BOOK, npm
from publishing.sphinx_animation import SCRIPTS, STYLES
from qbounds.display import animation
from qbounds.display._scenes import SCENES

STATIC = BOOK / "_static" / "simulator"
each_scene = pytest.mark.parametrize("scene", SCENES)

PLAYER = "qbSimulator.players[0]"
# The means of 20 runs, each after a warm-up, and the first system's rate of set-ups.
RUNS = """(setting) => Array.from({length: 20}, (_, seed) => {
    const run = new qbSimulator.Run(setting, seed);
    run.skip(20_000);
    const [spent, arrivals] = [run.spent.slice(), run.arrivals];
    run.skip(300_000);
    const means = Array.from(run.spent, (time, i) => (time - spent[i]) / (run.arrivals - arrivals));
    return [...means, (run.systems[0].starts ?? 0) / run.time];
})"""
# Each event that does something, and the state of each system after it.
PATH = """(setting) => {
    const run = new qbSimulator.Run(setting, 1);
    return JSON.stringify(Array.from({length: 3000}, () => {
        const {kind, outcomes} = run.stepToChange();
        const systems = run.systems.map(({lengths, jobs, busy, level}, i) =>
            ({lengths: [...lengths], jobs, busy, level, type: outcomes[i]?.type}));
        return {kind, systems};
    }));
}"""
# Each arrival's outcome, and the queue lengths that it found.
ARRIVALS = """(setting) => {
    const [run, found] = [new qbSimulator.Run(setting, 1), []];
    while (found.length < 6000) {
        const before = [...run.systems[0].lengths];
        const {kind, outcomes} = run.step();
        if (kind === "arrival") found.push({before, ...outcomes[0]});
    }
    return JSON.stringify(found);
}"""
COUNT_FRAMES = """
    window.framesAsked = 0;
    const ask = requestAnimationFrame;
    window.requestAnimationFrame = (callback) => (framesAsked++, ask(callback));
"""
AXE = """async () => (await axe.run(".qb-animation", {preload: false})).violations
    .filter((v) => ["serious", "critical"].includes(v.impact))
    .map((v) => `${v.id}: ${v.nodes[0].html.slice(0, 150)}`)"""


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """Give the file:// address of a page that has one scene, and room to scroll past it."""
    folder = shutil.copytree(STATIC, tmp_path_factory.mktemp("pages") / "simulator")
    scripts = "".join(f'<script defer src="{name}"></script>' for name in SCRIPTS)

    @functools.cache
    def write(scene):
        file = folder / f"{scene}.html"
        file.write_text(
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{scene}</title>'
            f'<link rel="stylesheet" href="{STYLES}">{scripts}'
            f'<body style="max-width: 790px; margin: 0 24px 3000px">{animation(scene).to_html()}',
            encoding="utf-8",
        )
        return file.as_uri()

    return write


@pytest.fixture
def show(page, address):
    def visit(scene, paused=True):
        page.emulate_media(reduced_motion="reduce" if paused else "no-preference")
        page.goto(address(scene))
        page.locator(".qb-started").wait_for()

    yield visit
    assert page.problems == []


def choose(page, choices):
    """Set the controls by their labels and words, and return the setting that results."""
    controls = {c["label"]: c for c in page.evaluate(f"{PLAYER}.scene.controls")}
    for label, words in choices.items():
        control = page.get_by_label(label, exact=True)
        if controls[label]["menu"]:
            control.select_option(label=words)
        else:
            control.fill(str(controls[label]["options"].index(words)))
    return page.evaluate(f"{PLAYER}.setting")


def sample_path(page, setting):
    return json.loads(page.evaluate(PATH, setting))


def press(page, name):
    page.get_by_role("button", name=name).click()


def clock(page):
    return page.evaluate(f"{PLAYER}.run.time")


def wait_for_an_event(page):
    page.wait_for_function(f"(then) => {PLAYER}.run.time > then", arg=clock(page), timeout=20_000)


def asks_for_frames(page):
    before = page.evaluate("framesAsked")
    page.wait_for_timeout(300)
    return page.evaluate("framesAsked") > before


def model(setting, system):
    """Return the library's model of a system that has one."""
    rates, arrival_rate = setting["rates"], setting["arrival_rate"]
    if system["model"] == "autoscaler":
        return qb.Hysteresis(
            arrival_rate=arrival_rate,
            service_rate=1,
            setup_rate=setting["setup_rate"] or math.inf,
            forward=system["forward"],
            reverse=system["reverse"],
        )
    if system["model"] == "balancer":
        return qb.ShortestQueue(
            servers=len(rates),
            slots=system["slots"],
            choices=2 if system.get("samples") else None,
            arrival_rate=arrival_rate,
            service_rate=1,
        )
    if len(set(rates)) > 1:
        return qb.ExpectedDelay(service_rates=rates, arrival_rate=arrival_rate)
    return qb.ShortestQueue(servers=len(rates), arrival_rate=arrival_rate, service_rate=1)


def agrees(samples, lower, upper):
    """Allow four standard errors, which must be few enough for agreement to mean something."""
    mean, error = samples.mean(), 4 * samples.std(ddof=1) / math.sqrt(samples.size)
    return lower - error <= mean <= upper + error and error < 0.04 * mean


@pytest.mark.parametrize(
    ("scene", "choices"),
    [
        ("pool", {"Rule": "Shortest queue"}),
        ("pool", {"Rule": "Shortest queue", "Servers": "8", "Load": "90%"}),
        ("pool", {"Rule": "Random"}),
        ("pool", {"Rule": "Round robin"}),
        ("pool", {"Rule": "One shared queue"}),
        ("shared", {}),
        ("shared", {"Servers": "1", "Load": "50%"}),
        ("bound_models", {"Load": "70%"}),
        ("bound_models", {"Load": "50%", "Servers": "2", "Threshold": "1"}),
        ("bound_models", {"Load": "70%", "Servers": "4", "Threshold": "3"}),
        ("unequal", {"Compare with": "Random, by speed"}),
        ("unequal", {"Compare with": "Random, evenly", "Server rates": "2, 1", "Load": "50%"}),
        ("unequal", {"Compare with": "Shortest queue", "Server rates": "3, 3, 3, 3, 2, 2, 1, 1"}),
        ("autoscaler", {}),
        ("autoscaler", {"Mean set-up": "none", "Threshold gap": "1", "Servers": "2"}),
        ("autoscaler", {"Mean set-up": "20 s", "Threshold gap": "5", "Servers": "5"}),
        ("balancers", {"Rule": "Two choices", "Slots": "1", "Load": "80%"}),
        ("balancers", {"Rule": "Two choices", "Slots": "4", "Load": "80%", "Servers": "3"}),
        ("balancers", {"Rule": "Least connections", "Slots": "4", "Servers": "6"}),
        ("balancers", {"Rule": "Random", "Slots": "2", "Load": "70%"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "-".join(value.values()),
)
def test_the_long_run_mean_is_the_librarys(page, show, scene, choices):
    show(scene)
    setting = choose(page, choices)
    *means, start_rates = np.array(page.evaluate(RUNS, setting)).T
    for system, samples in zip(setting["systems"], means, strict=True):
        reference = system["reference"]
        lower, upper = reference["lower"], reference["upper"]
        if reference["kind"] == "bounds":  # the band is wide, so ask for a narrow one
            tight = qb.bound(model(setting, system), setting["measure"], rtol=2e-3)
            assert lower <= tight.upper and tight.lower <= upper
            lower, upper = tight.lower, tight.upper
        if reference["kind"] == "floor":
            estimate = qb.simulate(model(setting, system), routing=system["rule"], seed=1)
            assert lower < estimate.low
            lower, upper = estimate.low, estimate.high
        assert agrees(samples, lower, upper), (system["title"], samples.mean(), lower, upper)
        if "start_rate" in system:
            assert agrees(start_rates, system["start_rate"], system["start_rate"])


@pytest.mark.parametrize("rates", ["2, 1", "3, 2, 1", "4, 4, 1, 1"])
def test_expected_delay_routes_each_job_as_the_library_does(page, show, rates):
    show("unequal")
    setting = choose(page, {"Server rates": rates, "Load": "90%"})
    cluster, state = model(setting, setting["systems"][0]), (0,) * len(setting["rates"])
    for event in sample_path(page, setting):
        after = tuple(event["systems"][0]["lengths"])
        arrival, *departures = (target for target, _ in cluster.transitions(state))
        assert after in ([arrival] if event["kind"] == "arrival" else [state, *departures])
        state = after


@pytest.mark.parametrize("setup", ["none", "5 s"])
@pytest.mark.parametrize("gap", ["1", "5"])
def test_the_autoscaler_makes_only_the_librarys_moves(page, show, setup, gap):
    show("autoscaler")
    setting = choose(page, {"Mean set-up": setup, "Threshold gap": gap})
    scaler, state, levels = model(setting, setting["systems"][0]), (0, 0, 0), set()
    for event in sample_path(page, setting):
        after = tuple(event["systems"][0][name] for name in ("jobs", "busy", "level"))
        assert after in dict(scaler.transitions(state))
        state = after
        levels.add(after[2])
    assert levels >= {1, 2, 3, 4}


@pytest.mark.parametrize("threshold", [1, 2, 3])
def test_the_bound_models_stay_either_side_of_the_real_system(page, show, threshold):
    show("bound_models")
    setting = choose(page, {"Servers": "4", "Load": "90%", "Threshold": str(threshold)})
    seen = set()
    for event in sample_path(page, setting):
        lengths = np.array([sorted(s["lengths"], reverse=True) for s in event["systems"]])
        assert (np.diff(lengths.cumsum(axis=1), axis=0) >= 0).all()
        assert (np.diff(np.maximum(lengths - 1, 0).sum(axis=1)) >= 0).all()
        assert np.ptp(lengths[[0, 2]], axis=1).max() <= threshold
        seen |= {system.get("type") for system in event["systems"]}
    assert {"jockey", "block"} <= seen


def test_two_choices_samples_every_pair_alike_and_takes_the_shorter_queue(page, show):
    show("balancers")
    setting = choose(page, {"Rule": "Two choices", "Servers": "4"})
    pairs = Counter()
    for arrival in json.loads(page.evaluate(ARRIVALS, setting)):
        had = {sample["server"]: sample["had"] for sample in arrival["sampled"]}
        assert had == {server: arrival["before"][server] for server in had} and len(had) == 2
        assert had[arrival["server"]] == min(had.values())
        pairs[tuple(had)] += 1
    # There are 12 ordered pairs. Each count has a mean of 500, and a standard deviation of 21.
    assert len(pairs) == 12 and all(abs(count - 500) < 85 for count in pairs.values())


def test_the_sample_that_is_marked_is_narrated_and_each_job_keeps_its_slot(page, show):
    show("balancers")
    steps = page.evaluate(f"""() => {{
        const [picture] = {PLAYER}.pictures;
        const names = new Map();
        const name = (job) => names.get(job) ?? names.set(job, names.size).get(job);
        const served = (queue) => queue.slice(0, 4).map((job) => [name(job), job.x]);
        return JSON.stringify(Array.from({{length: 200}}, () => {{
            {PLAYER}.step();
            const words = {PLAYER}.narration.textContent;
            return {{words, marked: picture.sampled, servers: picture.traffic.queues.map(served)}};
        }}));
    }}""")
    places = {}
    for step in json.loads(steps):
        told = re.findall(r"(\d+) jobs? at server (\d)", step["words"])
        assert set(told) == {(str(s["had"]), str(s["server"] + 1)) for s in step["marked"]}
        assert len(told) == (2 if "a job arrives" in step["words"] else 0)
        for in_service in step["servers"]:
            assert len({x for _, x in in_service}) == len(in_service)
            assert all(places.setdefault(job, x) == x for job, x in in_service)
    assert len(set(places.values())) == 4


def test_the_engine_needs_no_page_and_repeats_under_a_seed(page, show):
    assert sorted(SCRIPTS) == sorted(path.name for path in STATIC.glob("*.js"))
    for name in SCRIPTS[:2]:
        source = (STATIC / name).read_text(encoding="utf-8")
        assert not re.search(r"\b(document|window|Math\.random)\b", source)
    show("pool")
    setting = choose(page, {})
    assert sample_path(page, setting) == sample_path(page, setting)


@each_scene
def test_every_setting_can_be_shown(page, show, scene):
    show(scene)
    texts = page.evaluate(f"""() => Object.keys({PLAYER}.scene.settings).map((key) => {{
        const player = {PLAYER};
        key.split(",").forEach((value, i) => {{ player.controls[i].input.value = value; }});
        player.restart();
        player.run.skip(2000);
        player.fit();
        player.step();
        return player.node.textContent;
    }})""")
    assert [text for text in texts if re.search("undefined|null|NaN|Infinity", text)] == []


@each_scene
def test_it_plays_in_silence_pauses_steps_and_resets(page, show, scene):
    show(scene, paused=False)
    narration = page.locator("[aria-live]")
    wait_for_an_event(page)
    assert narration.text_content() == ""
    press(page, "Pause")
    paused_at = clock(page)
    page.wait_for_timeout(600)
    assert clock(page) == paused_at

    press(page, "Step")
    assert clock(page) > paused_at
    assert re.match(rf"At {clock(page):.2f} s, a (job|service|set-up) ", narration.text_content())
    press(page, "Play")
    wait_for_an_event(page)
    assert narration.text_content() == ""
    press(page, "Step")  # this pauses too
    press(page, "Reset")
    assert clock(page) == 0 and "0 jobs so far" in page.locator(".qb-summary").text_content()


@each_scene
def test_the_jobs_that_are_drawn_are_those_in_the_system(page, show, scene):
    show(scene)
    assert page.evaluate(f"""() => Array.from({{length: 300}}).every(() => {{
        {PLAYER}.step();
        return {PLAYER}.pictures.every((p) => p.traffic.jobs.length === p.system.jobs);
    }})""")


def test_fast_forward_settles_in_the_band_and_can_be_left(page, show):
    show("pool", paused=False)
    page.get_by_label("Speed").press("End")
    page.wait_for_function(f"{PLAYER}.run.arrivals > 3e6")
    page.get_by_label("Speed").fill("1")
    wait_for_an_event(page)
    assert "in the band" in page.locator(".qb-reading").text_content()


def test_the_keyboard_reaches_and_works_every_control(page, show):
    show("pool")
    for key in ("ArrowRight", "ArrowLeft", "ArrowDown"):  # the load, the servers and the rule
        page.keyboard.press("Tab")
        page.keyboard.press(key)
    assert page.get_by_label("Load").get_attribute("aria-valuetext") == "90%"
    assert page.evaluate(f"{PLAYER}.setting.rates") == [1, 1, 1]
    assert page.locator(".qb-reference").text_content() == "Exact: 10.00 s"
    page.keyboard.press("Tab")
    page.keyboard.press("Space")  # Play
    wait_for_an_event(page)
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")  # Step
    assert page.locator("[aria-live]").text_content().startswith("At ")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")  # Reset
    assert clock(page) == 0
    page.keyboard.press("Tab")
    page.keyboard.press("Home")
    assert page.get_by_label("Speed").get_attribute("aria-valuetext") == "slow"


def test_with_reduced_motion_it_waits_and_nothing_glides(page, show):
    page.add_init_script(COUNT_FRAMES)
    show("pool")
    page.wait_for_timeout(500)
    assert clock(page) == 0 and not asks_for_frames(page)
    press(page, "Step")
    assert page.evaluate(f"{PLAYER}.pictures[0].traffic.jobs.map((job) => job.resting)") == [True]
    show("pool", paused=False)
    page.emulate_media(reduced_motion="reduce")
    page.get_by_role("button", name="Play").wait_for()


def test_it_does_no_work_off_screen(page, show):
    page.add_init_script(COUNT_FRAMES)
    show("pool", paused=False)
    wait_for_an_event(page)
    page.evaluate("scrollTo(0, 2000)")
    page.wait_for_function(f"!{PLAYER}.onScreen")
    assert not asks_for_frames(page)
    page.evaluate("scrollTo(0, 0)")
    wait_for_an_event(page)


@each_scene
def test_it_fits_a_phone_and_passes_axe(page, show, scene):
    show(scene)
    page.set_viewport_size({"width": 360, "height": 740})
    for slider in page.get_by_role("slider").all():
        slider.press("End")
    press(page, "Step")
    page.wait_for_function(f"{PLAYER}.chart.surface.width < 360")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator(".qb-player").evaluate("(node) => node.scrollWidth <= node.clientWidth")
    page.add_script_tag(path=npm.package("axe-core@4.14.1", "") / "axe.min.js")
    assert page.evaluate(AXE) == []


@each_scene
def test_paper_gets_the_still(page, show, scene):
    show(scene)
    still, player = page.locator(".qb-animation > img"), page.locator(".qb-player")
    assert player.is_visible() and not still.is_visible()
    page.emulate_media(media="print")
    assert still.is_visible() and not player.is_visible()


def test_without_scripts_the_still_shows(browser, address):
    with browser.new_context(java_script_enabled=False) as context:
        page = context.new_page()
        page.goto(address("pool"))
        assert page.get_by_role("img", name="Four servers").is_visible()
        assert page.get_by_role("button").count() == 0


def test_the_front_page_plays_in_both_themes(page, site):
    page.goto((site / "book" / "index.html").as_uri())
    page.locator(".qb-player").scroll_into_view_if_needed()
    wait_for_an_event(page)
    page.add_script_tag(path=npm.package("axe-core@4.14.1", "") / "axe.min.js")
    inks = set()
    for theme in ("light", "dark"):
        page.evaluate("(theme) => { document.documentElement.dataset.theme = theme; }", theme)
        inks.add(page.evaluate(f"{PLAYER}.chart.surface.colours.text"))
        assert page.evaluate(AXE) == []
    assert len(inks) == 2
    # As a file, the page may not preload the theme's fonts.
    assert [problem for problem in page.problems if "fontawesome" not in problem] == []
    assert "simulator/" not in (site / "book/appendices/references.html").read_text("utf-8")
