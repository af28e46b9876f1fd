// An address such as api.html#rkf.Model.at leads on to the page that holds that entry.
function followToEntry() {
  const wanted = decodeURIComponent(location.hash.slice(1));
  if (!/\/api(\.html)?$/.test(location.pathname) || !/^(module-)?rkf\./.test(wanted)) return;
  const bare = name => name.replace(/^#?(module-)?/, "") + ".";
  const entries = [...document.querySelectorAll("table.autosummary td:first-child a")];
  const entry = entries.find(link => bare(wanted).startsWith(bare(link.hash)));
  if (entry) location.replace(entry.pathname + "#" + wanted);
}

addEventListener("DOMContentLoaded", followToEntry);
addEventListener("hashchange", followToEntry);
