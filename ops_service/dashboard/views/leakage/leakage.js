// The districts ranked by what they lose, and the leaks that have been found.

import { Remote, every, url } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { address, live } from "../../core/store.js";
import { dayAndClock } from "../../core/time.js";
import { amount, count, money, number, sentence } from "../../core/units.js";
import { LeakMap } from "../../map/leak-map.js";
import { leakPlace, leakSize, leakState, openIncidentFor } from "../../parts/leaks.js";
import { below, card, link, orderButton, row, table, tile, waiting } from "../../parts/widgets.js";
import { leakCard, leakMapCard, readLeak } from "./cards.js";

const overview = new Remote();
const map = new LeakMap(
  (element) => element && location.assign(address("map", { [element.of]: element.id })),
);

/** @param {Api.LeakageView} leakage */
function tiles({ leaks, running_lps, cost_per_m3, searched_at }) {
  const running = leaks.filter((leak) => !leak.ending && !leak.shut_links.length);
  const cost = running.reduce((sum, leak) => sum + (leak.cost_per_day ?? 0), 0);
  return h(
    "div.tiles",
    tile(
      "Known leaks",
      amount(running_lps, "flow"),
      `Estimated, of ${count(running.length, "leak")}`,
    ),
    cost_per_m3 === null
      ? tile("Their cost a day", "–", "Set leakage.cost_per_m3")
      : tile("Their cost a day", money(cost), `At ${money(cost_per_m3)} for each m³`),
    tile(
      "Last daily search",
      searched_at ? dayAndClock(searched_at) : "None yet",
      "Bursts are looked for every hour",
    ),
  );
}

/** @param {Api.LeakageView} leakage */
function districtsCard({ districts, notices }) {
  /** @param {Api.DistrictView} each */
  const line = (each) =>
    row(each.name, [
      [each.name, below(`${number(each.pipes_km, 1)} km`)],
      amount(each.used_lps, "flow"),
      amount(each.night_lps, "flow"),
      h("b", amount(each.loss_lps, "flow")),
      amount(each.found_lps, "flow"),
      money(each.cost_per_year),
    ]);
  return card(
    "Districts",
    {},
    table(
      ["District", "#Use", "#Night flow", "#Loss", "#Known leaks", "#Cost a year"],
      districts.map(line),
      "No district has all its flows and tanks measured, or none has been balanced yet.",
    ),
    districts.length > 0 &&
      h(
        "p.quiet",
        "Medians of the last week. The loss is estimated from the night flow, and includes steady night use.",
      ),
    notices.length > 0 &&
      h(
        "ul.lines",
        { "aria-label": "Limits of the search" },
        notices.map((notice) => h("li.quiet", `${sentence(notice)}.`)),
      ),
  );
}

/** @param {Api.LeakView} leak */
function incidentOf(leak) {
  const { incident_id: id } = leak;
  const isOpen = live.state.incidents.some((each) => each.id === id);
  return [
    id !== null && link(address("incidents", { id }), `Incident ${id}`),
    !isOpen && !leak.ending && orderButton("Open incident", () => openIncidentFor(leak)),
  ];
}

/** @param {Api.LeakView} leak */
const leakRow = (leak) =>
  row(
    leak.id,
    [
      [link(address("leakage", { id: leak.id }), `Leak ${leak.id}`), below(leakState(leak))],
      [leakPlace(leak), below(`since ${dayAndClock(leak.since)}`)],
      leakSize(leak),
      amount(leak.lost_m3, "volume"),
      incidentOf(leak),
    ],
    !leak.current && "calm",
  );

/** @param {URLSearchParams} parameters */
export function leakageView(parameters) {
  const leakage = overview.read(url("leaks"), `${live.counts.audit} ${every(20)}`);
  if (!leakage) return card("Leaks", {}, waiting(overview));
  const id = Number(parameters.get("id"));
  const chosen = id > 0 && readLeak(id);
  const current = leakage.leaks.filter((leak) => leak.current);
  return [
    tiles(leakage),
    h(
      "div.stack.wider",
      card(
        "Leaks",
        { size: "capped" },
        table(
          ["Leak", "Place", "#Flow", "#Lost", "(Incident)"],
          leakage.leaks.map(leakRow),
          "None has been found. The notes below say what limits the search.",
        ),
      ),
      districtsCard(leakage),
    ),
    h(
      "div.stack.narrower",
      chosen
        ? [leakMapCard(chosen), leakCard(chosen, link("#leakage", "All leaks"))]
        : card("Search areas", { size: "plume" }, map.show({ leaks: current })),
    ),
  ];
}
