// A browser starts no worker from a file on disk, so there the search runs in a hidden frame.
// Zensical looks for this file's name, and would otherwise load its like from the network.
if (location.protocol === "file:") {
  window.Worker = class {
    constructor(address) {
      const frame = (this.frame = Object.assign(document.createElement("iframe"), { hidden: true }));
      const script = Object.assign(document.createElement("script"), { src: address });
      this.inside = new Promise((resolve) => {
        frame.onload = () => {
          frame.contentWindow.postMessage = (data) => this.onmessage?.({ data });
          script.onload = () => resolve(frame.contentWindow);
          script.onerror = (event) => this.onerror?.(event);
          frame.contentDocument.head.append(script);
        };
      });
      document.documentElement.append(frame);
    }

    async postMessage(data) {
      (await this.inside).dispatchEvent(new MessageEvent("message", { data: structuredClone(data) }));
    }

    terminate() {
      this.frame.remove();
    }
  };
}
