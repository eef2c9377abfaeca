function text = StringReader(text)
end
