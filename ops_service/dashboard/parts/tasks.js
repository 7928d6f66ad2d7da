// The work of crews, and the word that it has been done.

import { post } from "../core/api.js";
import { live, now } from "../core/store.js";
import { ms, when } from "../core/time.js";
import { inUnits, quantityOf, scale, sentence } from "../core/units.js";
import { confirmOrder } from "./confirm.js";
import { reportListening } from "./leaks.js";
import { below, flag, orderButton, row, table } from "./widgets.js";

/** @param {Api.CrewTask} task */
function finish(task) {
  const device = live.state.devices.find(
    (each) => each.kind === task.kind && each.id === task.target,
  );
  const units = device && scale(quantityOf(device));
  const setting = units && {
    name: "value",
    label: `Setting made, ${units.unit}`,
    type: "number",
    min: 0,
    step: "any",
    hint: "Leave it empty if it is as asked.",
  };
  confirmOrder({
    title: `Task ${task.id} is done`,
    text: [sentence(inUnits(task.text)), device && "From now on the twin counts on it."],
    fields: setting ? [setting] : [],
    why: { label: "Note" },
    verb: "Mark done",
    send: (order, { value }) =>
      post(`tasks/${task.id}/confirmation`, {
        ...order,
        value: value && units ? Number(value) / units.factor : null,
      }),
    done: `Task ${task.id} is done`,
  });
}

/** @param {Api.CrewTask} task */
function cancel(task) {
  confirmOrder({
    title: `Drop task ${task.id}`,
    text: sentence(inUnits(task.text)),
    verb: "Drop task",
    send: (order) => post(`tasks/${task.id}/cancellation`, order),
    done: `Task ${task.id} is dropped`,
  });
}

/** @param {Api.CrewTask[]} tasks */
export function taskTable(tasks) {
  /** @param {Api.CrewTask} task */
  const line = (task) =>
    row(task.id, [
      [sentence(inUnits(task.text)), below(`Task ${task.id}, from ${when(task.at)}`)],
      task.due && ms(task.due) < now()
        ? flag("medium", `${when(task.due)}, overdue`)
        : when(task.due),
      [
        task.work === "locate"
          ? orderButton("Report", () => reportListening(task.leak_id ?? 0, task.pipe))
          : orderButton("Done", () => finish(task)),
        orderButton("Drop", () => cancel(task), {
          unless:
            (task.isolation_id && "It stands as long as its isolation needs it.") ||
            (task.work === "reopen" && task.pipe && "It stands until the main is open."),
        }),
      ],
    ]);
  return table(["Task", "Due", "(Orders)"], tasks.map(line), "No task is open.");
}
