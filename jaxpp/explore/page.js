// In a browser, a socket stands in for the channel that a notebook gives the view.
import view from "./view.js";

const socket = new WebSocket(`ws://${location.host}/socket`);
let listener = () => {};
const channel = {
  send: (message) => socket.readyState === WebSocket.OPEN && socket.send(JSON.stringify(message)),
  on: (_, heard) => (listener = heard),
  off: () => {},
};
socket.onopen = () => view.render({ model: channel, el: document.querySelector("main") });
socket.onmessage = (event) => {
  const message = JSON.parse(event.data);
  if (message.type === "model") document.title = `${message.name} - jaxpp`;
  listener(message);
};
socket.onclose = () =>
  listener({ type: "problem", text: "jaxpp explore has ended. Start it again, and reload this page." });
