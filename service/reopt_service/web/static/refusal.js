// Why an address has no page.
"use strict";

const ASKED_CASE = new URLSearchParams(location.search).get("case");
MAIN.append(el("h1", null, "This cannot be shown"), el("p", { className: "error", role: "alert" }, DATA.error),
  el("p", null, ASKED_CASE && [el("a", { href: `/?${new URLSearchParams({ case: ASKED_CASE })}` }, "The course"), " · "], el("a", { href: "/" }, "All cases")));
