declare const console: { log(text: string): void };

console.log("Hello, world");

export {};
