// The entry point of the operator's page. Each module has a `mount` that fills its part of
// index.html and keeps it current.

import * as alarms from "./alarms.js";
import * as assessment from "./assessment.js";
import * as badData from "./bad_data.js";
import { onStatus, trackStatus } from "./connection.js";
import { el } from "./dom.js";
import * as ending from "./ending.js";
import * as header from "./header.js";
import * as log from "./log.js";
import * as mixer from "./mixer.js";
import * as sites from "./sites.js";
import * as verdicts from "./verdicts.js";

/** Loads a module only now, so that neither its size nor an error in it can delay the status. */
async function loadAndMount(path, section) {
  try {
    const module = await import(path);
    await module.mount(section);
  } catch (error) {
    reportError(error);
    section.append(el("p", { class: "card bad" }, "This panel failed. Reload the page."));
  }
}

verdicts.mount();
header.mount();
ending.mount();
const firstStatus = new Promise(onStatus);
trackStatus();

const { mode } = await firstStatus;
document.body.dataset.mode = mode;
if (mode === "live") {
  alarms.mount(document.querySelector("#alarms"));
  assessment.mount(document.querySelector("#assessment"));
  sites.mount(document.querySelector("#sites"));
  mixer.mount(document.querySelector("#mixer"));
  badData.mount(document.querySelector("#bad-data"));
  log.mount(document.querySelector("#markers"));
}
loadAndMount("./protocol.js", document.querySelector("#protocol"));
loadAndMount("./charts/index.js", document.querySelector("#synchrony"));
