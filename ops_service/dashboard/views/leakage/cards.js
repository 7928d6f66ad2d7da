// One leak: its map, the search for it, and its shutdown.

import { Remote, every, url } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { address, live } from "../../core/store.js";
import { dayAndClock, when } from "../../core/time.js";
import { amount, money, percent, sentence } from "../../core/units.js";
import { LeakMap } from "../../map/leak-map.js";
import {
  endLeak,
  leakPlace,
  leakSize,
  leakState,
  reportListening,
  reportStuck,
} from "../../parts/leaks.js";
import { shutdownBody } from "../../parts/shutdowns.js";
import { card, empty, facts, link, meter, orderButton, row, table } from "../../parts/widgets.js";

/** @import { Child } from "../../core/dom.js" */

const MOST_PIPES = 5;
const detail = new Remote();
const map = new LeakMap(
  (element) => element && location.assign(address("map", { [element.of]: element.id })),
);

/** @param {number} id */
export const readLeak = (id) =>
  detail.about(id).read(url(`leaks/${id}`), `${live.counts.audit} ${every(5)}`);

/** @param {Api.LeakView} leak */
const whyNoFindings = (leak) =>
  (leak.ending && "The leak has ended.") || (leak.shut_links.length > 0 && "It is shut off.");

/** @param {Api.LeakView} leak */
export function leakMapCard(leak) {
  const shutdown = leak.shutdown?.pipe === (leak.pipe ?? leak.area?.pipe) ? leak.shutdown : null;
  const title = leak.pipe ? "Leak and shutdown" : "Search area";
  return card(title, { size: "plume", key: "map" }, map.show({ leaks: [leak], shutdown }));
}

/**
 * @param {Api.LeakView} leak
 * @param {Child} [more] Further tools.
 */
export function leakCard(leak, more) {
  const { id, area, pipe, silent_pipes, why_no_area } = leak;
  const unless = whyNoFindings(leak);
  const tools = [
    more,
    orderButton("Add finding", () => reportListening(id, pipe ?? area?.listen_at), { unless }),
    orderButton("End leak", () => endLeak(leak), { unless: leak.ending && "It has ended." }),
  ];
  const isSought = !pipe && !leak.ending;
  /** @param {[pipe: string, chance: number]} pair */
  const line = ([name, chance]) =>
    row(name, [link(address("map", { link: name }), name), [meter(chance), percent(chance)]]);
  return card(
    `Leak ${id}`,
    { tools },
    facts([
      ["State", leakState(leak)],
      ["Place", leakPlace(leak)],
      ["Estimated flow", leakSize(leak)],
      ["Since", dayAndClock(leak.since)],
      leak.lost_m3 !== null && ["Estimated loss", amount(leak.lost_m3, "volume")],
      leak.cost_per_day !== null && ["Cost a day", money(leak.cost_per_day)],
      isSought && area && ["Listen next at", `Pipe ${area.listen_at}`],
      isSought && Boolean(leak.gauge_at) && ["One more gauge", `At junction ${leak.gauge_at}`],
      silent_pipes.length > 0 && ["Nothing heard at", silent_pipes.join(", ")],
    ]),
    isSought &&
      area &&
      table(
        ["Pipe", "Chance"],
        area.likeliest
          .filter(([, chance], k) => !k || chance >= 0.005)
          .slice(0, MOST_PIPES)
          .map(line),
      ),
    isSought && !area && empty(why_no_area ? `No search area: ${why_no_area}.` : "Locating it…"),
  );
}

/** @param {Api.LeakView} leak */
export function shutdownCard(leak) {
  const { shutdown, why_no_shutdown, pipe } = leak;
  const wanted = pipe ?? leak.area?.pipe;
  if (!shutdown || shutdown.pipe !== wanted) {
    const waiting = wanted && !leak.ending ? "Working it out…" : "There is none without a pipe.";
    return card("Shutdown", {}, empty(why_no_shutdown ? sentence(why_no_shutdown) : waiting));
  }
  const unless = whyNoFindings(leak);
  /** @param {string} valve */
  const stuck = (valve) => orderButton("Will not shut", () => reportStuck(leak, valve), { unless });
  const question = { pipe: shutdown.pipe, stuck: leak.stuck_valves.join(",") };
  return card(
    "Shutdown",
    { tools: !unless && link(address("what-if", question), "Pump plan") },
    !pipe && h("p.quiet", "If it is on the likeliest pipe. No crew has found it yet."),
    shutdownBody(shutdown, stuck),
    h("p.quiet", `Simulated from ${when(leak.shutdown_at)}.`),
  );
}
