// Makes new alarms heard: by a tune for each priority and, in a hidden tab, by a notification.

import { live, prefer, preference, redraw, toast } from "../core/store.js";
import { count, sentence } from "../core/units.js";
import { PRIORITIES, alarmText, unacknowledged } from "./alarms.js";
import { button } from "./widgets.js";

/** @typedef {{ id: number, priority: Api.Alarm["priority"], text: string }} Call */

/** @type {Record<Call["priority"], { hertz: number[], everyMs: number }>} */
const TUNES = {
  urgent: { hertz: [1047, 784, 1047, 784, 1047], everyMs: 3000 },
  high: { hertz: [784, 784, 784], everyMs: 8000 },
  medium: { hertz: [587, 440], everyMs: 30_000 },
  low: { hertz: [392], everyMs: Infinity },
};
const NOTE_S = 0.17;
/** A page that is cut off hears of no alarm, so after this long that sounds as one. */
const CUT_OFF_MS = 15_000;
const MOST_NOTIFICATIONS = 3;

/** @type {AudioContext | null} */
let audio = null;
/** @type {Map<number, { isSilenced: boolean, playedAt: number | null }>} By alarm that calls. */
let known = new Map();

/** A browser plays nothing until its user has touched the page. */
function wake() {
  audio ??= new AudioContext();
  audio.onstatechange = redraw;
  if (audio.state !== "running") audio.resume();
}
for (const kind of ["click", "keydown"]) addEventListener(kind, wake);

/** @returns {Call[]} */
function calls() {
  if (!live.state) return [];
  if (!live.connected && Date.now() - live.heardAt > CUT_OFF_MS)
    return [{ id: 0, priority: "high", text: "No connection to the service" }];
  return unacknowledged()
    .filter((alarm) => !alarm.cleared)
    .map((alarm) => ({ id: alarm.id, priority: alarm.priority, text: alarmText(alarm) }))
    .sort((a, b) => PRIORITIES.indexOf(a.priority) - PRIORITIES.indexOf(b.priority));
}

const sounding = () => calls().filter(({ id }) => !known.get(id)?.isSilenced);
const isSoundOn = () => preference("sound") !== "off";

/** An alarm that clears and returns is new again. */
export function annunciate() {
  const present = calls();
  const news = present.filter(({ id }) => !known.has(id));
  const fresh = () => ({ isSilenced: false, playedAt: null });
  known = new Map(present.map(({ id }) => [id, known.get(id) ?? fresh()]));
  if (document.hidden) notify(news);
  const all = sounding();
  if (!all.length || !isSoundOn()) return;
  audio ??= new AudioContext();
  const { hertz, everyMs } = TUNES[all[0].priority];
  const records = all.flatMap(({ id }) => known.get(id) ?? []);
  const isDue = records.some(({ playedAt }) => !playedAt || Date.now() - playedAt >= everyMs);
  if (audio.state !== "running" || !isDue) return;
  for (const each of records) each.playedAt = Date.now();
  play(audio, hertz);
}

/**
 * @param {AudioContext} context
 * @param {number[]} hertz
 */
function play(context, hertz) {
  for (const [k, frequency] of hertz.entries()) {
    const at = context.currentTime + k * NOTE_S;
    const tone = new OscillatorNode(context, { type: "triangle", frequency });
    const loudness = new GainNode(context, { gain: 0 });
    loudness.gain.setTargetAtTime(0.4, at, 0.005).setTargetAtTime(0, at + 0.7 * NOTE_S, 0.01);
    tone.connect(loudness).connect(context.destination);
    tone.start(at);
    tone.stop(at + NOTE_S);
  }
}

/** @param {Call[]} news */
function notify(news) {
  if (!news.length || window.Notification?.permission !== "granted") return;
  const many = `${count(news.length, "new alarm")}. ${news[0].text}`;
  for (const each of news.length > MOST_NOTIFICATIONS ? [{ ...news[0], text: many }] : news) {
    const options = { body: each.text, requireInteraction: each.priority === "urgent" };
    try {
      new Notification(`${sentence(each.priority)}: ${live.site.name}`, options).onclick = () => {
        window.focus();
        location.assign("#alarms");
      };
    } catch {
      // Phones show notifications only for an installed application.
    }
  }
}

/** It stops the sound in this browser until the next alarm, and acknowledges nothing. */
export function silenceButton() {
  if (!isSoundOn()) return button("Sound is off", () => prefer("sound", "on"), { key: "hush" });
  if (audio?.state !== "running") return button("Enable sound", wake, { key: "hush" });
  const silence = () => {
    for (const each of known.values()) each.isSilenced = true;
    redraw();
  };
  return button("Silence", silence, { key: "hush", disabled: !sounding().length });
}

export function annunciatorSettings() {
  const permission = window.Notification?.permission;
  const ask = async () => {
    const isGranted = (await Notification.requestPermission()) === "granted";
    toast(isGranted ? "New alarms are notified while this tab is hidden" : "The browser refused");
  };
  const tryOut = () => {
    wake();
    if (audio) play(audio, TUNES.high.hertz);
  };
  const notifications = {
    granted: "Notifications are on",
    denied: "Notifications are blocked",
    default: "Allow notifications",
  };
  return [
    button("Sound", () => prefer("sound", isSoundOn() ? "off" : "on"), {
      "aria-pressed": isSoundOn(),
    }),
    button("Test sound", tryOut),
    button(notifications[permission ?? "denied"], ask, {
      key: "notify",
      disabled: permission !== "default",
      title: "The browser decides, and needs HTTPS or this computer's own address",
    }),
  ];
}
