function source = InputSource()
  % A map is a handle, so the text that is set here reaches xmlread.
  source.store = containers.Map();
  source.setCharacterStream = @(text) keep(source.store, text);
end

function keep(store, text)
  store('text') = text;
end
